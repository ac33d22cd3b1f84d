import { stringify } from 'yaml';
import { injectionPolicySpec } from '../dist/core/inject/policy.js';
import { shardSetCrd } from '../dist/core/resource/crd.js';
import { openApiJson } from '../dist/sidecar/openapi.js';
import { dashboardJson } from './dashboard.js';

const json = (value) => `${JSON.stringify(value, undefined, 2)}\n`;
const crd = stringify(shardSetCrd(), { aliasDuplicateObjects: false, lineWidth: 110, version: '1.1' });

/** Each file that is derived from the source, with what it should hold. */
export const GENERATED_FILES = {
  'crds/shardsets.yaml': `# Generated from core/resource by \`npm run generate\`.\n${crd}`,
  'docs/openapi.json': openApiJson(),
  'helm/files/shardsets.json': json(shardSetCrd()),
  'helm/files/injection.json': json(injectionPolicySpec()),
  'helm/files/dashboard.json': dashboardJson(),
};
