import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ROOT, run, Scope } from '../../support/processes.js';

const FAULTS = [
  ['core/time/upward.ts', 'shardset(layering)', "export * from '../operator/plan.js';"],
  ['core/time/builtin.ts', 'shardset(layering)', "export * from 'node:fs';"],
  ['client/dynamic.ts', 'shardset(layering)', "await import('../sidecar/start.js');"],
  ...['client', 'core/time', 'kube', 'examples'].flatMap((dir) => [
    [`${dir}/hen.ts`, 'import(no-cycle)', "import type { Egg } from './egg.js';\nexport type Hen = Egg[];"],
    [`${dir}/egg.ts`, 'import(no-cycle)', "import type { Hen } from './hen.js';\nexport type Egg = Hen[];"],
  ]),
  ['kube/comma.ts', 'shardset(no-comma-expression)', 'export const no = (console.log(), false);'],
  [
    'kube/chain.ts',
    'eslint(no-nested-ternary)',
    'export const one = process.pid ? 1 : process.ppid ? 2 : 3;',
  ],
  ['examples/inside.ts', 'shardset(layering)', "export * from '../client/index.js';"],
  ['sidecar/api/library.ts', 'shardset(layering)', "export * from '@kubernetes/client-node';"],
  ['core/time/now.ts', 'shardset(pure)', 'export const now = Date.now();'],
  ['core/time/date.ts', 'shardset(pure)', 'export const now = new Date();'],
  ['core/time/random.ts', 'shardset(pure)', 'export const share = Math.random();'],
  ['core/time/timer.ts', 'eslint(no-restricted-globals)', 'setTimeout(() => undefined);'],
  ['cli/doctor/rules/now.ts', 'shardset(pure)', 'export const now = Date.now();'],
  ['cli/doctor/rules/reads.ts', 'shardset(layering)', "export * from '../reader.js';"],
  ['store/entities.ts', 'shardset(layering)', "export * from '../client/entities/definition.js';"],
  ['kube/floating.ts', 'typescript(no-floating-promises)', 'Promise.resolve();'],
  ['kube/misused.ts', 'typescript(no-misused-promises)', '[1].forEach(() => Promise.resolve());'],
  ['kube/any.ts', 'typescript(no-unsafe-assignment)', "export const count: number = JSON.parse('1');"],
  ['kube/untyped.ts', 'typescript(explicit-function-return-type)', 'export function one() { return 1; }'],
  ['test/unused.ts', 'eslint(no-unused-vars)', 'const unused = 1;'],
  ['test/undefined.js', 'eslint(no-undef)', 'missing();'],
];

const scope = new Scope();
let diagnostics;

beforeAll(async () => {
  for (const file of ['.oxlintrc.json', 'scripts/lint-rules.js', 'package.json', 'tsconfig.json'])
    cpSync(join(ROOT, file), join(scope.dir, file));
  symlinkSync(join(ROOT, 'node_modules'), join(scope.dir, 'node_modules'));
  for (const [file, , text] of FAULTS) {
    mkdirSync(dirname(join(scope.dir, file)), { recursive: true });
    writeFileSync(join(scope.dir, file), text);
  }
  const oxlint = [join(ROOT, 'node_modules/.bin/oxlint'), '--format=json', ...FAULTS.map(([file]) => file)];
  ({ diagnostics } = JSON.parse((await run(oxlint, { cwd: scope.dir })).stdout));
});
afterAll(() => scope.close());

test.each(FAULTS)('the linter refuses %s by %s', (file, rule) => {
  const errors = diagnostics.filter(({ filename, severity }) => filename === file && severity === 'error');
  expect(errors.map(({ code }) => code)).toEqual([rule]);
});
