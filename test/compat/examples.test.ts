import { cpSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { locksAt } from '../support/locks-client.js';
import { logOf, startDev } from '../support/dev.js';
import { call } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { run, Scope } from '../support/processes.js';
import { FIRST_RELEASE, RELEASES, TODAY } from './builds.js';
import { beside } from './live.js';
import { compile, projectWith } from './project.js';
import { sqsAt } from './sqs-client.js';

const fileScope = new Scope();
let postgres, scope;
beforeAll(async () => void (postgres = await startPostgres(fileScope)));
afterAll(() => fileScope.close());
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

async function start(sidecar, manifest, args) {
  const env = { DATABASE_URL: await postgres.newUrl(), FLEET_PLAN_MS: '100' };
  const flags = [`--file=${manifest}`, '--pods=2', '--shards=8', ...args];
  return (await startDev(scope, flags, env, [...sidecar.shardset, 'dev'])).cluster;
}

const drain = async (pod) => expect((await call(`${pod.url}/v1/drain`, '')).body.drained).toBe(true);
const ownerFirst = ({ pods }, name) => (pods[0].name === name ? pods : pods.toReversed());
const ownerOf = async ({ pods }, key) => (await call(`${pods[0].url}/v1/locate?key=${key}`)).body.owner.pod;

describe.each(RELEASES)('the examples of $name', (release) => {
  const manifestOf = (example) => join(release.root, 'examples', example, 'shardset.yaml');
  const roots = { released: release.root };
  let compiled;

  beforeAll(async () => {
    roots.today = projectWith(fileScope, TODAY);
    cpSync(join(release.root, 'examples'), join(roots.today, 'examples'), { recursive: true });
    compiled = await compile(roots.today, release, ['examples']);
  });

  test("compile against today's SDK with no type error", () => {
    expect(compiled).toEqual({ code: 0, stdout: '', stderr: '' });
  });

  describe("unchanged, on today's sidecar and operator", () => examplesOn('released', TODAY));
  describe("with today's SDK, on today's sidecar and operator", beside(release), () =>
    examplesOn('today', TODAY),
  );
  describe("with today's SDK, on the released sidecar and operator", { tags: 'long' }, () =>
    examplesOn('today', release),
  );

  function examplesOn(sdk, sidecar) {
    const file = (path) => join(roots[sdk], 'dist/examples', path);
    const startMain = (example) =>
      start(sidecar, manifestOf(example), ['--', process.execPath, file(`${example}/main.js`)]);

    test('counter: a count and its idempotency record follow a handoff', async () => {
      const cluster = await startMain('counter');
      const increment = async ({ appUrl }, headers) =>
        (await call(`${appUrl}/counters/a%2Fb`, '', { headers })).body;
      const first = await increment(cluster.pods[0], { 'idempotency-key': 'first' });
      const [owner, other] = ownerFirst(cluster, first.pod);
      expect(await increment(other)).toEqual({ count: 2, pod: owner.name });
      await drain(owner);
      expect(await increment(owner)).toEqual({ count: 3, pod: other.name });
      expect(await increment(other, { 'idempotency-key': 'first' })).toEqual({ count: 1, pod: owner.name });
    });

    test('fleet: each machine is changed through the guard by its present owner', async () => {
      const guard = `--guard='${process.execPath}' '${file('fleet/provider.js')}'`;
      const app = [process.execPath, file('fleet/controller.js')];
      const cluster = await start(sidecar, manifestOf('fleet'), ['--no-probe', guard, '--', ...app]);
      const controllers = async () =>
        Object.values(JSON.parse((await call(cluster.guard.appUrl)).body)).map((each) => each.controller);
      await expect.poll(controllers).toHaveLength(12);
      expect(new Set(await controllers())).toEqual(new Set(cluster.pods.map(({ name }) => name)));
      await drain(cluster.pods[0]);
      await expect.poll(controllers).toEqual(Array(12).fill(cluster.pods[1].name));
    });

    test('locks: a holder and a waiter keep their places through a handoff', async () => {
      const cluster = await startMain('locks');
      const [owner, other] = ownerFirst(cluster, await ownerOf(cluster, 'backup'));
      const locks = locksAt(other.appUrl);
      const [holder, waiter] = [await locks.open(), await locks.open()];
      const { token } = await locks.acquire(holder, 'backup');
      const waiting = locks.acquire(waiter, 'backup', { attempt: 1, waitSeconds: 50 });
      await expect.poll(() => locks.read('backup')).toMatchObject({ waiters: 1 });
      await drain(owner);
      expect(await locksAt(owner.appUrl).read('backup')).toMatchObject({ holder: { token }, waiters: 1 });
      expect(await locks.release(holder, 'backup', { token })).toEqual({ status: 200 });
      expect((await waiting).token).toBeGreaterThan(token);
    });

    test('queue: messages sent through both pods arrive in order after a handoff', async () => {
      const cluster = await startMain('queue');
      const clients = cluster.pods.map(({ appUrl }) => sqsAt(scope, appUrl));
      const { QueueUrl } = await clients[0].createQueue({
        QueueName: 'orders.fifo',
        Attributes: { FifoQueue: 'true', ContentBasedDeduplication: 'true' },
      });
      const bodies = ['one', 'two', 'three', 'four'];
      for (const [index, MessageBody] of bodies.entries())
        await clients[index % 2].sendMessage({ QueueUrl, MessageBody, MessageGroupId: 'shop' });
      const holdsQueue = async ({ appUrl }) => (await call(`${appUrl}/metrics`)).body.includes('orders.fifo');
      const owner = (await holdsQueue(cluster.pods[0])) ? cluster.pods[0] : cluster.pods[1];
      await drain(owner);
      const { Messages } = await clients[cluster.pods.indexOf(owner)].receiveMessage({
        QueueUrl,
        MaxNumberOfMessages: 10,
        WaitTimeSeconds: 20,
      });
      expect(Messages.map(({ Body }) => Body)).toEqual(bodies);
    });

    test('scanner: the workers finish a run, and find each line once', async () => {
      const [root, findings, manifest] = ['tree', 'findings', 'run.json'].map((name) =>
        join(scope.dir, name),
      );
      const names = Array.from({ length: 20 }, (_, index) => `file-${index + 10}`);
      mkdirSync(root);
      for (const name of names) writeFileSync(join(root, name), 'hay\nneedle\n');
      const { manifestFor } = release.require(file('scanner/manifest.js'));
      writeFileSync(
        manifest,
        JSON.stringify(await manifestFor({ root, pattern: 'needle', findings }, false)),
      );

      const app = [process.execPath, file('scanner/worker.js')];
      const { kubeconfig } = await start(sidecar, manifest, ['--no-probe', '--', ...app]);
      const watch = await run([
        ...sidecar.shardset,
        'run',
        'status',
        '--watch',
        `--kubeconfig=${kubeconfig}`,
      ]);
      expect(watch).toMatchObject({ code: 0 });
      const found = await release.require(file('scanner/findings.js')).readFindings(findings);
      expect(found.map(({ key, lines }) => `${key}:${lines}`)).toEqual(names.map((name) => `${name}:2`));
    });

    test('tenant-pool: a transaction stays in its session, and is seen once it commits', async () => {
      const { pods } = await startMain('tenant-pool');
      const post = (pod, path, body, headers) => call(`${pod.url}/v1/route/shop/${path}`, body, { headers });
      const orders = async () => (await post(pods[0], 'query', { sql: 'SELECT * FROM orders' })).body.rows;
      await post(pods[0], 'query', { sql: 'CREATE TABLE orders (item text)' });
      const session = { 'shardset-session': (await post(pods[0], 'begin', '')).headers['shardset-session'] };
      await post(pods[1], 'query', { sql: "INSERT INTO orders VALUES ('tea')" }, session);
      expect(await orders()).toEqual([]);
      expect((await post(pods[0], 'commit', '', session)).body.committed).toBe(true);
      expect(await orders()).toEqual([{ item: 'tea' }]);
    });
  }

  if (release !== FIRST_RELEASE)
    test("rooms: a room is served by one pod through each of today's doors, and follows a handoff", async () => {
      const app = [process.execPath, join(release.root, 'dist/examples/rooms/main.js')];
      const cluster = await start(TODAY, manifestOf('rooms'), ['--', ...app]);
      const servedBy = async ({ ingressUrl }) => (await call(`${ingressUrl}/rooms/plans`)).body;
      const [owner, other] = ownerFirst(cluster, await ownerOf(cluster, 'plans'));
      expect(await Promise.all(cluster.pods.map(servedBy))).toEqual([owner.name, owner.name]);
      expect((await call(cluster.ingress.url)).headers['content-type']).toContain('text/html');
      await drain(owner);
      expect(await servedBy(other)).toBe(other.name);
    });

  test("python: the limiter counts and acknowledges a release on today's sidecar", async () => {
    const app = ['python3', join(release.root, 'examples/python/limiter.py')];
    const cluster = await start(TODAY, manifestOf('python'), ['--', ...app]);
    const hit = async ({ url }) => (await call(`${url}/v1/route/zo%C3%AB/hit`, '')).body;
    const [owner, other] = ownerFirst(cluster, (await hit(cluster.pods[0])).pod);
    expect(await hit(other)).toEqual({ key: 'zoë', remaining: 3, pod: owner.name });
    await drain(owner);
    expect(
      logOf(cluster, owner)
        .map(({ keys }) => keys)
        .sort(),
    ).toEqual([0, 0, 0, 1]);
    // The first release's limiter starts afresh, and later ones move their buckets.
    const remaining = release === FIRST_RELEASE ? 4 : 2;
    expect(await hit(owner)).toEqual({ key: 'zoë', remaining, pod: other.name });
  });

  test("scanner: its launcher drives today's command", async () => {
    const root = join(scope.dir, 'tree');
    mkdirSync(root);
    writeFileSync(join(root, 'notes'), 'hay\nneedle\n');
    const main = join(roots.today, 'dist/examples/scanner/main.js');
    expect(await run([process.execPath, main, '--pods=1', root, 'needle'])).toMatchObject({
      code: 0,
      stdout: 'notes:2\n',
    });
  });

  test("strategies: today's operator loads the released modules", async () => {
    const dir = join(release.root, 'examples/strategies');
    const [module] = readdirSync(dir).map((name) => name.replace(/\.mjs$/, ''));
    const manifest = join(scope.dir, 'set.json');
    const spec = {
      shards: 8,
      selector: { matchLabels: { app: 'a' } },
      placement: { strategy: 'Custom', module },
    };
    const set = { apiVersion: 'shardset.dev/v1alpha1', kind: 'ShardSet', metadata: { name: 'a' }, spec };
    writeFileSync(manifest, JSON.stringify(set));
    const { api } = await start(TODAY, manifest, [`--strategy-dir=${dir}`]);
    const { status } = (await call(`${api.url}/apis/${set.apiVersion}/namespaces/default/shardsets/a`)).body;
    expect(status.conditions).toContainEqual(
      expect.objectContaining({ type: 'StrategyWorks', status: 'True' }),
    );
  });
});
