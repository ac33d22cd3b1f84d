import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { builtTool } from '../cluster/programs.js';
import { ROOT, run, Scope } from '../support/processes.js';

const scope = new Scope();
afterAll(() => scope.close());

const read = (file) => readFileSync(join(ROOT, file), 'utf8');
const TEXT = read('.github/workflows/ci.yaml');
const { jobs } = parse(TEXT);
const { version, scripts } = JSON.parse(read('package.json'));

// Its other linters are off, or the result would depend on what the machine has installed.
const actionlint = (input) =>
  run([builtTool('actionlint'), '-no-color', '-shellcheck=', '-pyflakes=', '-'], { input });
const commandsOf = (job) => job.steps.flatMap((step) => step.run ?? []).join('\n');
const scriptsIn = (text) => [...text.matchAll(/\bnpm (?:run )?(test[\w:]*|kind)/g)].map(([, name]) => name);

test('actionlint finds nothing in the workflow', async () => {
  expect(await actionlint(TEXT)).toEqual({ code: 0, stdout: '', stderr: '' });
});

test.each([
  ['fetch-depth:', 'fetch-deep:', 'input "fetch-deep" is not defined'],
  ['needs: [suites,', 'needs: [suits,', 'needs job "suits" which does not exist'],
  ['github.ref_type', 'github.ref_kind', 'property "ref_kind" is not defined'],
])('actionlint refuses it once %s is misspelt', async (right, wrong, message) => {
  expect(await actionlint(TEXT.replace(right, wrong))).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(message),
  });
});

test('it runs each suite of .ci/run, test:long and npm run kind, and no script that is missing', () => {
  const inWorkflow = [...jobs.suites.strategy.matrix.script, ...scriptsIn(commandsOf(jobs.kind))];
  expect(inWorkflow.toSorted()).toEqual(
    [...new Set([...scriptsIn(read('.ci/run')), 'test:long', 'kind'])].sort(),
  );
  expect(Object.keys(scripts)).toEqual(expect.arrayContaining(inWorkflow));
});

test('it installs each package that .ci/run does', () => {
  const [, packages] = /^packages=\(([^)]+)\)/m.exec(read('.ci/run'));
  const installed = commandsOf(jobs.suites).split(/\s+/);
  expect(packages.split(/\s+/).filter((name) => !installed.includes(name))).toEqual([]);
});

test('a release stops unless its tag is the version', async () => {
  const step = jobs.release.steps.find(({ id }) => id === 'version');
  const GITHUB_ENV = join(scope.dir, 'env');
  const withTag = (GITHUB_REF_NAME) =>
    run(['bash', '-ec', step.run], { cwd: ROOT, env: { GITHUB_REF_NAME, GITHUB_ENV } });

  for (const tag of ['v0.0.1', version, `v${version}-rc.1`]) {
    expect(await withTag(tag)).toMatchObject({
      code: 1,
      stderr: `The tag is ${tag}, but package.json has version ${version}.\n`,
    });
  }
  expect(await withTag(`v${version}`)).toMatchObject({ code: 0, stderr: '' });
  expect(readFileSync(GITHUB_ENV, 'utf8')).toBe(`VERSION=${version}\n`);
});
