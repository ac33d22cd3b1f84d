import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { startDev } from '../support/dev.js';
import { call } from '../support/http.js';
import { run, Scope, SHARDSET } from '../support/processes.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

const runDev = (...args) =>
  run([...SHARDSET, 'dev', '--json', '--port=0', '--pods=1', '--no-database', ...args], {
    env: { TMPDIR: scope.dir },
  });

/** Uses all that it is told of at once, with no retry. It speaks only HTTP/2, and notes the paths that it was asked for. */
const IMPATIENT_APP = `
const { DATABASE_URL, SHARDSET_URL, GUARD_PORT_FILE, PORT } = process.env;
(async () => {
  await Promise.all([
    new (require('pg').Client)(DATABASE_URL).connect(),
    fetch(SHARDSET_URL + '/v1/assignments').then(({ ok }) => require('assert')(ok)),
    fetch('http://127.0.0.1:' + require('fs').readFileSync(GUARD_PORT_FILE)),
  ]);
  const paths = new Set();
  require('http2').createServer(({ url }, r) => r.end([...paths.add(url)].join())).listen(PORT, '127.0.0.1');
})();`;

/** It listens only some time after the database has let it in, and speaks only HTTP/1.1. */
const SLOW_GUARD = `
const { DATABASE_URL, GUARD_PORT_FILE, PORT } = process.env;
const listen = () => {
  require('fs').writeFileSync(GUARD_PORT_FILE, PORT);
  require('http').createServer((_, r) => r.end()).listen(PORT, '127.0.0.1');
};
new (require('pg').Client)(DATABASE_URL).connect().then(() => setTimeout(listen, 700));`;

test("an app starts after its database, its set and its guard, and its sidecar has the flags' settings", async () => {
  const env = { DATABASE_URL: '', GUARD_PORT_FILE: join(scope.dir, 'port'), SLOW_GUARD };
  const settings = ['--app-protocol=h2c', '--app-health-path=/up?a=1', '--log-level=error'];
  const guard = ['--guard', `'${process.execPath}' -e "$SLOW_GUARD"`];
  const app = ['--', process.execPath, '-e', IMPATIENT_APP];
  const { proc, cluster } = await startDev(scope, ['--pods=1', ...settings, ...guard, ...app], env);
  const [{ url, appLog, sidecarLog }] = cluster.pods;

  expect(proc.stderr).not.toContain('exited');
  expect(readFileSync(appLog, 'utf8')).toBe('');
  expect((await call(`${url}/v1/route/alice/hello`)).body).toBe('/up?a=1,/hello');
  for (const log of [sidecarLog, cluster.guard.sidecarLog]) expect(readFileSync(log, 'utf8')).toBe('');
});

test('an app that keeps exiting fails the start with its exit code and last output, and --log-dir keeps it all', async () => {
  const logDir = join(scope.dir, 'new folder');
  const log = join(logDir, 'counter-0.app.log');
  const { code, stdout, stderr } = await runDev(
    '--log-dir',
    logDir,
    '--',
    'sh',
    '-c',
    'echo no luck; exit 7',
  );
  expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
  expect(stderr).toMatch(/^counter-0\.app exited with code 7 at \S+, to be restarted after 1 s\./m);
  expect(stderr).toContain(`Its output is in ${log}\n`);
  expect(stderr.slice(stderr.indexOf('error: '))).toBe(
    'error: counter-0.app exited with code 7 while starting, 3 times in a row. Its last output:\n' +
      `no luck\nThe logs are in ${logDir}\n`,
  );
  expect(readFileSync(log, 'utf8')).toBe('no luck\n'.repeat(3));
});

test('an app that has no port is not taken for started just because it ran', { tags: 'long' }, async () => {
  const { code, stderr } = await runDev('--no-probe', '--', 'sh', '-c', 'exit 3');
  expect(code).toBe(1);
  expect(stderr).toContain('exited with code 3 while starting, 3 times in a row. It printed nothing.\n');
});

test('a command that cannot be run is not tried again', { tags: 'long' }, async () => {
  const app = join(scope.dir, 'app');
  writeFileSync(app, '', { mode: 0o644 });
  const { code, stderr } = await runDev('--', app);
  expect(code).toBe(1);
  expect(stderr).toContain(
    `error: counter-0.app cannot start ${app} (spawn ${app} EACCES)\nTo keep the logs, give --log-dir.\n`,
  );
});

test('a health path that fails is named as what the start waits for', { tags: 'long' }, async () => {
  const app = `require('http').createServer((_, r) => r.writeHead(404).end()).listen(process.env.PORT, '127.0.0.1')`;
  const flags = ['--json', '--port=0', '--pods=1', '--no-database', '--app-health-path=/typo'];
  const proc = scope.spawn([...SHARDSET, 'dev', ...flags, '--', process.execPath, '-e', app], {
    TMPDIR: scope.dir,
  });
  await expect
    .poll(() => proc.stderr)
    .toContain('the app of counter-0 to answer GET /typo with a status below');
  expect(await proc.end('SIGTERM')).toBe(0);
  expect(proc.stdout).toBe('');
});

test.each([
  ['--app-health-path=healthz', 'Expected a path that starts with /'],
  ['--app-protocol=h3', 'Allowed choices are http1, h2c'],
  ['--app-health-path=/up --no-probe', "cannot be used with option '--no-probe'"],
])('%s is refused before anything starts', async (flags, message) => {
  expect(await runDev(...flags.split(' '))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(message),
  });
});
