import { stringify } from 'yaml';
import { injectionPolicySpec } from '../dist/cli/inject/rules/policy.js';
import { crds } from '../dist/kube/crds.js';
import { openApiJson } from '../dist/sidecar/api/openapi.js';
import { dashboardJson } from './dashboard.js';

const json = (value) => `${JSON.stringify(value, undefined, 2)}\n`;
const yaml = (value) => stringify(value, { aliasDuplicateObjects: false, lineWidth: 110, version: '1.1' });
const crdFiles = Object.entries(crds()).flatMap(([plural, crd]) => [
  [`crds/${plural}.yaml`, `# Generated from core/ by \`npm run generate\`.\n${yaml(crd)}`],
  [`helm/files/${plural}.json`, json(crd)],
]);

/** Each file that is derived from the source, with what it should hold. */
export const GENERATED_FILES = {
  ...Object.fromEntries(crdFiles),
  'docs/openapi.json': openApiJson(),
  'helm/files/injection.json': json(injectionPolicySpec()),
  'helm/files/dashboard.json': dashboardJson(),
};
