import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { call, statusOf, until } from '../support/http.js';
import { nodeBinDir } from '../support/node-versions.js';
import { ROOT, run, Scope } from '../support/processes.js';

/** An install from git builds the package, in what time the load tests of `test:long` leave it. */
const INSTALL_LIMIT_MS = 900_000;

const scope = new Scope();
const sources = {};
afterAll(() => scope.close());

async function succeed(line, cwd, env) {
  const { code, stdout, stderr } = await run(line.split(' '), { cwd, env, timeoutMs: INSTALL_LIMIT_MS });
  if (code !== 0) throw new Error(`${line}\n${stdout}${stderr}`);
  return stdout;
}

const CONSUMER = `
import { Entities, ShardSetClient, type Location } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';

const [client, store] = [new ShardSetClient(), new FencedStore()];
const location: Location = await client.locate('alice');
const counters = new Entities(client, { type: 'counter', store, initial: () => 0, receive: (_, message: { add: number }) => ({ count: message.add }) });
const { count } = await counters.ask('alice', { add: 2 });
// @ts-expect-error The types are real: a message has its entity's shape.
const mistyped = () => counters.ask('alice', 'two');
console.log(process.versions.node.split('.')[0], location.owner?.pod, count, typeof mistyped);
process.exit();`;

beforeAll(async () => {
  // The working tree, as a repository of its own, with nothing built or installed.
  const repository = join(scope.dir, 'repository');
  const files = (await succeed('git ls-files --cached --others --exclude-standard', ROOT)).trim().split('\n');
  for (const file of files.filter((each) => existsSync(join(ROOT, each))))
    cpSync(join(ROOT, file), join(repository, file));
  for (const line of ['init -q', 'add .', '-c user.name=test -c user.email=test@example.com commit -qm test'])
    await succeed(`git ${line}`, repository);
  sources.git = `git+file://${repository}`;
  sources.pack = join(
    scope.dir,
    (await succeed(`npm pack --silent --pack-destination=${scope.dir}`, ROOT)).trim(),
  );
});

describe('the packed package', () => {
  const check = (program, ...args) =>
    run([process.execPath, join(ROOT, 'node_modules/.bin', program), ...args], {
      env: { NO_COLOR: '1' },
      timeoutMs: 300_000,
    });

  test('passes publint, without even a suggestion', async () => {
    const { code, stdout, stderr } = await check('publint', 'run', sources.pack, '--strict');
    expect({ code, output: stdout + stderr }).toEqual({
      code: 0,
      output: expect.stringContaining('All good!'),
    });
  });

  test("has the right types under each of TypeScript's module resolutions", async () => {
    // That rule only says that the package is ESM-only.
    const { code, stdout, stderr } = await check('attw', sources.pack, '--ignore-rules=cjs-resolves-to-esm');
    // A package with no types at all also exits with 0.
    expect({ code, output: stdout + stderr }).toEqual({
      code: 0,
      output: expect.stringContaining('No problems found'),
    });
  });
});

async function runsWhenInstalled([major, source]) {
  const dir = join(scope.dir, `${source}-${major}`);
  const env = { PATH: `${nodeBinDir(major)}:${process.env.PATH}`, DATABASE_URL: '' };
  mkdirSync(dir);
  writeFileSync(join(dir, 'package.json'), '{"type": "module"}');
  await succeed(
    `npm install --prefer-offline --no-audit --no-fund ${sources[source]} @types/node@${major}`,
    dir,
    env,
  );
  writeFileSync(join(dir, 'app.ts'), CONSUMER);
  for (const compiler of ['typescript-6', 'typescript'])
    await succeed(
      `node ${ROOT}/node_modules/${compiler}/bin/tsc --strict --module nodenext --target es2023 --types node app.ts`,
      dir,
      env,
    );

  // npx passes no signal on, so the shell that it runs prints the id that `dev` will have.
  const dev = scope.spawn(
    ['npx', '--offline', '-c', 'echo $$ && exec shardset dev --json --port=0 --pods=1'],
    env,
    dir,
  );
  await until(
    () => `shardset dev: ${dev.stderr}`,
    () => dev.logs.length === 2 || !dev.alive,
  );
  const [pid, cluster] = dev.logs;
  try {
    const appEnv = { ...env, SHARDSET_URL: cluster.pods[0].url, DATABASE_URL: cluster.databaseUrl };
    expect(await succeed('node app.js', dir, appEnv)).toBe(`${major} counter-0 2 function\n`);
    for (const path of ['/', '/page.js', '/style.css'])
      expect((await call(cluster.ui.url + path)).status).toBe(200);
    expect(
      await succeed(`npx --offline kubectl-shardset status --kubeconfig=${cluster.kubeconfig}`, dir, env),
    ).toContain('256/256 assigned');
  } finally {
    if (dev.alive) process.kill(pid, 'SIGTERM');
  }
  expect(await dev.exited).toBe(0);

  // Yjs is not installed here, as it is not in the image.
  expect(existsSync(join(dir, 'node_modules/yjs'))).toBe(false);
  const PORT = await reservePort();
  const rooms = scope.spawn(
    ['node', 'node_modules/shardset/dist/examples/rooms/main.js'],
    { ...env, PORT },
    dir,
  );
  await expect.poll(async () => rooms.stderr || statusOf(`http://127.0.0.1:${PORT}/editor.js`)).toBe(200);
  expect(await rooms.end('SIGTERM')).toBe(0);
}

const TITLE = 'on Node %d, installed from %s, shardset dev runs and shardset/client imports with types';
test.for([[20, 'pack']])(TITLE, runsWhenInstalled);
test.for([
  [20, 'git'],
  [24, 'git'],
  [24, 'pack'],
])(TITLE, { tags: 'long', timeout: 2 * INSTALL_LIMIT_MS }, runsWhenInstalled);
