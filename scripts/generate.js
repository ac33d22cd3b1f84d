// Rewrites the files that are derived from the schemas. A test fails when they are out of date.
import { writeFileSync } from 'node:fs';
import { stringify } from 'yaml';
import { shardSetCrd } from '../dist/core/resource/crd.js';
import { openApiJson } from '../dist/sidecar/openapi.js';

const crd = stringify(shardSetCrd(), { aliasDuplicateObjects: false, lineWidth: 110, version: '1.1' });
writeFileSync('crds/shardsets.yaml', `# Generated from core/resource by \`npm run generate\`.\n${crd}`);
writeFileSync('docs/openapi.json', openApiJson());
