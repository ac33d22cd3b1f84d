import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { Agent } from 'undici';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { isFree, reservePort, tryToReserve } from '../../dev/ports.js';
import { resolveAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { PODS, SHARD_SETS } from '../../kube/resources.js';
import { act, startDev } from '../support/dev.js';
import { startEmbedded } from '../support/embedded.js';
import { call, statusOf, until } from '../support/http.js';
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

test('the embedded API server refuses a body that is not UTF-8', async () => {
  const { url } = await startEmbedded(scope);
  const pod = Buffer.from('{"metadata": {"name": "a", "annotations": {"note": "caf\xe9"}}}', 'latin1');
  const headers = { 'content-type': 'application/json' };
  expect((await call(`${url}/api/v1/namespaces/default/pods`, pod, { headers })).status).toBe(400);
});

test('--json describes a running cluster, whose dead processes come back, and SIGTERM ends it all', async () => {
  const { proc, cluster } = await startDev(scope, ['--pods=2', '--shards=8'], { DATABASE_URL: '' });
  const [first, second] = cluster.pods;
  expect(pidsIn(cluster).map(isRunning)).toEqual(Array(6).fill(true));
  const doors = [first.ingressUrl, second.ingressUrl, cluster.ingress.url];
  expect(new Set(doors.map((url) => new URL(url).port)).size).toBe(3);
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
  expect(await statusOf(`${first.url}/v1/shards`)).toBe(0);
  expect(await statusOf(`${cluster.api.url}/readyz`)).toBe(0);
  expect(existsSync(cluster.kubeconfig)).toBe(false);
  expect(proc.stdout.trim().split('\n').length).toBe(1);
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
  expect(await proc.exited).toBe(0);
  expect(await statusOf(survivorUrl)).toBe(0);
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
  expect(await proc.end('SIGTERM')).toBe(0);
  expect(proc.stdout).toBe('');
});

test('it finds an app that listens on ::1', async () => {
  const app = `require('http').createServer((_, r) => r.end('here')).listen(process.env.PORT, '::1')`;
  const { cluster } = await startDev(scope, ['--pods=1', '--no-database', '--', process.execPath, '-e', app]);
  const [{ url, appUrl }] = cluster.pods;
  expect((await call(appUrl)).body).toBe('here');
  expect((await call(`${url}/v1/route/alice/`)).body).toBe('here');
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

const INGRESS = { keyFrom: [{ path: '/rooms/{key}' }], drainSeconds: 1 };
const NAMING_APP = `require('http').createServer((_, r) => r.end(process.env.POD_NAME)).listen(process.env.PORT, '127.0.0.1')`;

/** A set with a front door, in one file with its Service. */
function doorManifest() {
  const file = join(scope.dir, 'set.yaml');
  const metadata = { name: 'web' };
  const ports = [{ port: 80, targetPort: 'shardset-in' }];
  const spec = { shards: 8, selector: { matchLabels: { app: 'web' } }, ingress: INGRESS };
  const objects = [
    { apiVersion: 'v1', kind: 'Service', metadata, spec: { selector: { app: 'web' }, ports } },
    { apiVersion: 'shardset.dev/v1alpha1', kind: 'ShardSet', metadata, spec },
  ];
  writeFileSync(file, objects.map((object) => JSON.stringify(object)).join('\n---\n'));
  return file;
}

test('ingress.url deals connections to the doors, and no request fails in a rollout, in scaling or after a kill', async () => {
  const guard = `'${process.execPath}' -e "${NAMING_APP}"`;
  const flags = ['--pods=2', '--no-database', '-f', doorManifest(), '--guard', guard];
  const { cluster } = await startDev(scope, [...flags, '--', process.execPath, '-e', NAMING_APP]);
  const answerOf = async (url) => (await call(url, undefined, { reset: true })).body;
  // A request with no key is answered where it enters.
  const entries = async () => {
    const names = new Set();
    for (let count = 0; count < 12; count++) names.add(await answerOf(cluster.ingress.url));
    return [...names].sort();
  };
  expect(await entries()).toEqual(['web-0', 'web-1']);
  const owner = (await call(`${cluster.guard.url}/v1/locate?key=a`)).body.owner.pod;
  for (const { name, ingressUrl } of [...cluster.pods, cluster.guard]) {
    expect(await answerOf(ingressUrl)).toEqual(name);
    expect(await answerOf(`${ingressUrl}/rooms/a`)).toEqual(owner);
  }

  const dispatcher = new Agent();
  scope.defer(() => dispatcher.destroy());
  const [failures, answerers] = [[], new Set()];
  let loading = true;
  scope.defer(() => void (loading = false));
  const load = async (options) => {
    for (let count = 0; loading; count++) {
      const path = count % 4 === 0 ? '/' : `/rooms/${count}`;
      const answer = await call(cluster.ingress.url + path, 'text', options).catch((error) => ({ error }));
      if (answer.status === 200) answerers.add(answer.body);
      else failures.push({ path, ...answer });
    }
  };
  // Connections that are kept alive, and one for each request.
  const loads = [{ dispatcher }, { dispatcher }, { dispatcher }, { reset: true }].map(load);
  const podsAre = (...names) =>
    until(names.join(), async () => {
      const { items } = (await call(`${cluster.api.url}/api/v1/namespaces/default/pods`)).body;
      const running = items.map(({ metadata }) => metadata.name).filter((name) => name !== 'guard');
      return running.sort().join() === names.join();
    });
  await act(cluster, 'roll');
  await podsAre('web-2', 'web-3');
  await act(cluster, 'add');
  await until('web-4 to answer', () => answerers.has('web-4'));
  await act(cluster, 'delete', 'web-2');
  await podsAre('web-3', 'web-4');
  loading = false;
  await Promise.all(loads);
  expect(failures.slice(0, 5)).toEqual([]);
  expect([...answerers].sort()).toEqual(['web-0', 'web-1', 'web-2', 'web-3', 'web-4']);

  expect(await entries()).toEqual(['web-3', 'web-4']);
  await act(cluster, 'kill', 'web-3');
  expect(await answerOf(cluster.ingress.url)).toBe('web-4');
  expect(await answerOf(cluster.ingress.url)).toBe('web-4');
});

/** A --port around which two pods, the page and the balancer find room. */
async function basePort() {
  for (;;) {
    const port = await reservePort();
    const free = await Promise.all(
      [-2, -1, 1, 2, 3, 10, 11, 12, 13].map((offset) => tryToReserve(port + offset)),
    );
    if (free.every(Boolean)) return port;
  }
}

test("spec.ingress can be added to a running set, and a door's port that is in use stops only a set that needs it", async () => {
  const port = await basePort();
  const stranger = createServer().listen(port + 3, '127.0.0.1');
  scope.defer(() => stranger.close());
  await once(stranger, 'listening');
  const dev = [...SHARDSET, 'dev', `--port=${port}`, '--pods=2', '--shards=4', '--no-database'];
  const refused = await run([...dev, '--json', '-f', doorManifest()], { env: { TMPDIR: scope.dir } });
  expect(refused.code).toBe(1);
  expect(refused.stderr).toEqual(expect.stringContaining(`port ${port + 3} is in use`));

  const proc = scope.spawn([...dev, '--', process.execPath, '-e', NAMING_APP], { TMPDIR: scope.dir });
  const screen = () => proc.stdout.slice(proc.stdout.lastIndexOf('ShardSet default'));
  await expect.poll(screen).toContain('--kubeconfig');
  const url = `http://127.0.0.1:${port - 2}`;
  expect(/front door/i.test(screen())).toBe(false);
  expect(await statusOf(url)).toBe(0);

  const client = new KubeClient(await resolveAccess({ kubeconfig: /--kubeconfig (.*)/.exec(screen())[1] }));
  scope.defer(() => client.close());
  await client.patch(SHARD_SETS, { namespace: 'default', name: 'counter' }, { spec: { ingress: INGRESS } });
  await expect.poll(screen).toContain(`Front door: ${url}\n`);
  const doors = [...screen().matchAll(/counter-\d .*http\S+ +(http\S+)/g)].map(([, door]) => door);
  expect(doors).toEqual([expect.not.stringMatching(`:${port + 3}$`), `http://127.0.0.1:${port + 13}`]);
  for (const base of [...doors, url]) await expect.poll(() => statusOf(`${base}/rooms/a`)).toBe(200);
  expect(await proc.end('SIGTERM')).toBe(0);
  expect(await isFree(port - 2)).toBe(true);
});
