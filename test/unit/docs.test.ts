import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { devCommand } from '../../cli/dev-command.js';
import { operatorCommand } from '../../cli/operator-command.js';
import { sidecarCommand } from '../../cli/sidecar-command.js';
import { ERRORS } from '../../core/errors.js';
import { shardSetCrd } from '../../core/resource/crd.js';
import { Spec } from '../../core/resource/spec.js';
import { MEMBER_STATES } from '../../core/resource/status.js';
import { OperatorMetrics } from '../../operator/metrics.js';
import { OPERATIONS } from '../../sidecar/api-schema.js';
import { SidecarMetrics } from '../../sidecar/metrics.js';
import { openApiJson } from '../../sidecar/openapi.js';
import { ROOT } from '../support/processes.js';

const read = (file) => readFileSync(join(ROOT, file), 'utf8');
const missingFrom = (file, names) => names.filter((name) => !read(file).includes(`\`${name}`));

test('the generated files are up to date (npm run generate)', () => {
  expect(parse(read('crds/shardsets.yaml'))).toEqual(JSON.parse(JSON.stringify(shardSetCrd())));
  expect(read('docs/openapi.json')).toBe(openApiJson());
});

test('the documented errors are the catalogue', () => {
  const rows = read('docs/sidecar-api.md').matchAll(/^\| `(\w+)` +\| (\d{3}) +\| (\w+)/gm);
  expect([...rows].map((row) => row.slice(1).join()).sort()).toEqual(
    Object.entries(ERRORS)
      .map(([code, error]) => `${code},${error.status},${error.class}`)
      .sort(),
  );
});

test('the documented metrics are the exported ones', () => {
  const registries = [new OperatorMetrics().registry, new SidecarMetrics(() => ({})).registry];
  const exported = registries.flatMap((registry) => registry.getMetricsAsArray().map(({ name }) => name));
  expect(
    /## Metrics[^#]*/
      .exec(read('docs/operations.md'))[0]
      .match(/shardset_\w+/g)
      .sort(),
  ).toEqual(exported.sort());
});

test('every call, flag, spec field and member state is documented', () => {
  const flagsOf = (...commands) => commands.flatMap(({ options }) => options.map(({ long }) => long));
  const fields = Object.entries(Spec.properties).flatMap(([name, { properties }]) =>
    properties && name !== 'selector' ? Object.keys(properties).map((field) => `${name}.${field}`) : name,
  );
  expect([
    ...missingFrom(
      'docs/sidecar-api.md',
      Object.values(OPERATIONS).map(({ method, path }) => `${method} ${path}`),
    ),
    ...missingFrom('docs/operations.md', flagsOf(operatorCommand(), sidecarCommand())),
    ...missingFrom('docs/development.md', flagsOf(devCommand())),
    ...missingFrom('docs/resource.md', [...fields, ...Object.keys(MEMBER_STATES)]),
  ]).toEqual([]);
});
