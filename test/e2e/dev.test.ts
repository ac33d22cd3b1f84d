import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { resolveAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { PODS, SHARD_SETS } from '../../kube/resources.js';
import { startDev } from '../support/dev.js';
import { call, statusOf } from '../support/http.js';
import { sql } from '../support/postgres.js';
import { isRunning, run, Scope, SHARDSET } from '../support/processes.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

const pidsIn = ({ api, operator, pods }) => [
  api.pid,
  operator.pid,
  ...pods.flatMap((pod) => [pod.sidecarPid, pod.appPid]),
];

test('--json describes a running cluster, whose dead processes come back, and SIGTERM ends it all', async () => {
  const { proc, cluster } = await startDev(scope, ['--pods=2', '--shards=8'], { DATABASE_URL: '' });
  const [first, second] = cluster.pods;
  expect(pidsIn(cluster).map(isRunning)).toEqual(Array(6).fill(true));
  expect(await sql(cluster.databaseUrl, 'SELECT 1 AS up')).toEqual([{ up: 1 }]);

  const client = new KubeClient(await resolveAccess({ kubeconfig: cluster.kubeconfig }));
  scope.defer(() => client.close());
  const readSet = () => client.get(SHARD_SETS, { namespace: 'default', name: 'counter' });
  const { uid } = (await readSet()).metadata;
  process.kill(cluster.api.pid, 'SIGKILL');
  process.kill(first.sidecarPid, 'SIGKILL');
  await expect.poll(() => isRunning(cluster.api.pid)).toBe(false);
  await expect.poll(() => statusOf(`${cluster.api.url}/readyz`)).toBe(200);
  expect((await readSet()).metadata.uid).toBe(uid);
  for (const { url } of [first, second])
    await expect.poll(async () => (await call(`${url}/v1/shards`)).body.shards).toHaveLength(4);

  expect(await proc.end('SIGTERM')).toBe(0);
  expect(pidsIn(cluster).filter(isRunning)).toEqual([]);
  await expect(sql(cluster.databaseUrl, 'SELECT 1')).rejects.toThrow('ECONNREFUSED');
  expect([await statusOf(`${first.url}/v1/shards`), await statusOf(`${cluster.api.url}/readyz`)]).toEqual([
    0, 0,
  ]);
  expect([existsSync(cluster.kubeconfig), proc.stdout.trim().split('\n').length]).toEqual([false, 1]);
});

test("it runs the user's manifest and app, replaces a deleted pod, and leaves nothing even when killed", async () => {
  const file = join(scope.dir, 'set.yaml');
  const spec = {
    shards: 5,
    hash: 'shardcake',
    selector: { matchExpressions: [{ key: 'tier', operator: 'Exists' }] },
  };
  writeFileSync(
    file,
    JSON.stringify({
      apiVersion: 'shardset.dev/v1alpha1',
      kind: 'ShardSet',
      metadata: { namespace: 'shop', name: 'carts' },
      spec,
    }),
  );
  const app = `require('http').createServer((_, r) => r.end(process.env.SHARDSET_URL)).listen(process.env.PORT, '127.0.0.1')`;
  const { proc, cluster } = await startDev(scope, [
    '--pods=2',
    '--no-database',
    '-f',
    file,
    '--',
    process.execPath,
    '-e',
    app,
  ]);
  const [{ url, appUrl }] = cluster.pods;
  expect((await call(appUrl)).body).toBe(url);
  expect((await call(`${url}/v1/assignments`)).body).toMatchObject({
    set: 'shop/carts',
    shards: 5,
    hash: 'shardcake',
  });

  const client = new KubeClient(await resolveAccess({ apiServer: cluster.api.url }));
  scope.defer(() => client.close());
  await client.delete(PODS, { metadata: { namespace: 'shop', name: 'carts-1' } });
  await expect
    .poll(async () => (await call(`${url}/v1/assignments`)).body.members.map(({ pod }) => pod))
    .toEqual(['carts-0', 'carts-2']);

  await proc.end('SIGKILL');
  await expect.poll(() => existsSync(cluster.kubeconfig)).toBe(false);
  for (const base of [url, appUrl, cluster.api.url, cluster.operator.url])
    await expect.poll(() => statusOf(base)).toBe(0);
});

test('the terminal shows the map, and its keys add, roll and kill pods', async () => {
  const proc = scope.spawn([...SHARDSET, 'dev', '--port=0', '--pods=1', '--shards=4'], { TMPDIR: scope.dir });
  const screen = () => proc.stdout.slice(proc.stdout.lastIndexOf('ShardSet default'));
  await expect.poll(screen).toMatch(/4\/4 assigned[^]* AAAA\n[^]*curl/);
  const loads = () =>
    screen()
      .replace(/ +/g, ' ')
      .match(/\d r\d/g);
  const [, locateUrl] = /curl '(\S+)'/.exec(screen());
  expect((await call(locateUrl)).body.owner.pod).toBe('counter-0');

  const [, statusArguments] = /npx shardset (.*)/.exec(screen());
  expect((await run([...SHARDSET, ...statusArguments.split(' ')])).stdout).toContain('4/4 assigned');

  proc.child.stdin.write('a');
  await expect.poll(screen).toContain(' AABB\n');
  proc.child.stdin.write('r');
  await expect.poll(() => loads()).toEqual(['2 r2', '2 r2']);
  proc.child.stdin.write('k');
  await expect.poll(() => loads()).toEqual(['4 r2']);
  const [, survivorUrl] = /r2.*(http\S+)/.exec(screen());
  proc.child.stdin.write('\x03');
  expect([await proc.exited, await statusOf(survivorUrl)]).toEqual([0, 0]);
});

test('the terminal says at once that it waits for an app which does not listen', async () => {
  const args = ['dev', '--port=0', '--pods=1', '--no-database', '--', 'sleep', '200'];
  const proc = scope.spawn([...SHARDSET, ...args], { TMPDIR: scope.dir });
  await expect.poll(() => proc.stdout).toContain('Waiting for each app to listen on $PORT');
  expect(await proc.end('SIGTERM')).toBe(0);
});

test('--json says which app it waits for, and where', async () => {
  const args = ['dev', '--json', '--port=0', '--pods=1', '--no-database', '--', 'sleep', '200'];
  const proc = scope.spawn([...SHARDSET, ...args], { TMPDIR: scope.dir });
  await expect
    .poll(() => proc.stderr)
    .toMatch(/^Waiting for the app of counter-0 to listen on 127\.0\.0\.1:(\d+) or \[::1\]:\1\b.*\n$/);
  expect([await proc.end('SIGTERM'), proc.stdout]).toEqual([0, '']);
});

test('it finds an app that listens on ::1', async () => {
  const app = `require('http').createServer((_, r) => r.end('here')).listen(process.env.PORT, '::1')`;
  const { cluster } = await startDev(scope, ['--pods=1', '--no-database', '--', process.execPath, '-e', app]);
  const [{ url, appUrl }] = cluster.pods;
  expect([(await call(appUrl)).body, (await call(`${url}/v1/route/alice/`)).body]).toEqual(['here', 'here']);
});

test('the terminal names a pod whose app has stopped listening', async () => {
  const app = `require('http').createServer(() => process.exit()).listen(process.env.PORT, '127.0.0.1')`;
  const args = ['dev', '--port=0', '--pods=1', '--no-database', '--', process.execPath, '-e', app];
  const proc = scope.spawn([...SHARDSET, ...args], { TMPDIR: scope.dir });
  await expect.poll(() => proc.stdout).toContain('curl');
  const [, url] = /curl '(\S+)\/v1\/locate/.exec(proc.stdout);
  const shownBefore = proc.stdout.length;
  await call(`${url}/v1/route/alice/`);
  await expect
    .poll(() => proc.stdout.slice(shownBefore))
    .toContain('Waiting for the app of counter-0 to listen on');
  expect(await proc.end('SIGTERM')).toBe(0);
});
