import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ShardSetClient } from '../../client/index.js';
import { plainAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { PODS, SHARD_SETS } from '../../kube/resources.js';
import { manifestOf, startDev } from '../support/dev.js';
import { sql, startPostgres } from '../support/postgres.js';
import { ROOT, Scope } from '../support/processes.js';

const scope = new Scope();
const SET = { namespace: 'default', name: 'tenant-pool' };
let url, cluster, client, kube;

beforeAll(async () => {
  url = await (await startPostgres(scope)).newUrl();
  const app = [process.execPath, join(ROOT, 'dist/examples/tenant-pool/main.js')];
  ({ cluster } = await startDev(scope, [...manifestOf('tenant-pool'), '--shards=16', '--', ...app], {
    DATABASE_URL: url,
    POOL_SIZE: '2',
  }));
  [client, kube] = [
    new ShardSetClient({ url: cluster.pods[0].url }),
    new KubeClient(plainAccess(cluster.api.url)),
  ];
  scope.defer(() => Promise.all([client.close(), kube.close()]));
  await edit({ rebalance: { intervalSeconds: 1, maxMoves: '100%' } });
  await sql(url, 'CREATE TABLE orders (item text)');
});
afterAll(() => scope.close());

const edit = (spec) => kube.patch(SHARD_SETS, SET, { spec });
const query = async (tenant, text, options) =>
  (await client.send(tenant, '/query', { json: { sql: text }, ...options })).json();
const stored = async (item) => (await sql(url, 'SELECT 1 FROM orders WHERE item = $1', [item])).length;
const backends = async (condition) =>
  (
    await sql(
      url,
      `SELECT 1 FROM pg_stat_activity WHERE application_name = current_setting('application_name') AND ${condition}`,
    )
  ).length;
const waiters = () => backends("wait_event = 'PgSleep'");

/** Begins a transaction that has inserted the item. */
async function insert(tenant, item) {
  const { session } = await client.send(tenant, '/begin');
  const json = { sql: 'INSERT INTO orders VALUES ($1)', params: [item] };
  const { pod, rowCount } = (await client.send(tenant, '/query', { session, json })).json();
  expect(rowCount).toBe(1);
  return { pod, session, send: (path) => client.send(tenant, path, { session }) };
}

test('a transaction is seen only by itself until it commits, and not at all if it is rolled back', async () => {
  const [kept, dropped] = [await insert('shop', 'tea'), await insert('shop', 'gin')];
  expect((await query('shop', 'SELECT * FROM orders', { session: kept.session })).rows).toEqual([
    { item: 'tea' },
  ]);
  expect(await stored('tea')).toBe(0);
  expect((await kept.send('/commit')).json().committed).toBe(true);
  expect((await dropped.send('/rollback')).json().committed).toBe(false);
  expect(await stored('tea')).toBe(1);
  expect(await stored('gin')).toBe(0);
  await expect(kept.send('/commit')).rejects.toMatchObject({ code: 'session_lost', status: 410 });
});

test('a statement that is not UTF-8 is refused, and not run with its bytes replaced', async () => {
  const body = Buffer.from(`{"sql": "INSERT INTO orders VALUES ('caf\xe9')"}`, 'latin1');
  expect((await client.send('shop', '/query', { body })).status).toBe(400);
  expect(await stored('caf\ufffd')).toBe(0);
});

test('nothing of one caller is left on the connection for the next', async () => {
  await query('tidy', 'BEGIN');
  await query('tidy', "SET statement_timeout = '1ms'");
  expect((await query('tidy', 'SHOW statement_timeout')).rows).toEqual([{ statement_timeout: '30s' }]);
  expect(await backends("state = 'idle in transaction'")).toBe(0);
});

test('an abandoned transaction is rolled back', async () => {
  const { send } = await insert('shop', 'forgotten');
  expect(await backends("state = 'idle in transaction'")).toBe(1);
  await edit({ sessions: { idleSeconds: 1 } });
  await expect.poll(() => backends("state = 'idle in transaction'")).toBe(0);
  await expect(send('/commit')).rejects.toMatchObject({ code: 'session_lost' });
  expect(await stored('forgotten')).toBe(0);
  await edit({ sessions: { idleSeconds: 100 } });
});

test('a statement is cancelled on request, and when its caller hangs up', async () => {
  const { session, send } = await insert('slow', 'late');
  const running = query('slow', 'SELECT pg_sleep(600)', { session });
  await expect.poll(waiters).toBe(1);
  expect((await send('/cancel')).json().cancelled).toBe(true);
  expect((await running).error).toBe('canceling statement due to user request');
  expect((await send('/commit')).status).toBe(409);
  expect(await stored('late')).toBe(0);

  const hangUp = new AbortController();
  const abandoned = query('slow', 'SELECT pg_sleep(600)', { signal: hangUp.signal }).catch(
    ({ name }) => name,
  );
  await expect.poll(waiters).toBe(1);
  hangUp.abort();
  // Well before the statement's own timeout would end it.
  await expect.poll(waiters, { timeout: 20_000 }).toBe(0);
  expect(await abandoned).toBe('AbortError');
});

test('a hot tenant fans out, and each of its transactions stays on one connection', async () => {
  const pods = new Set();
  let committed = 0;
  const work = async () => {
    for (let round = 0; round < 300 && pods.size < 3; round++) {
      const { pod, session, send } = await insert('hot', 'hot');
      const { rows, pod: again } = await query(
        'hot',
        'SELECT pg_sleep(0.1), txid_current_if_assigned() AS id',
        { session },
      );
      expect(again).toEqual(pod);
      expect(rows[0].id).toEqual(expect.any(String));
      expect((await send('/commit')).json().committed).toBe(true);
      pods.add(pod);
      committed++;
    }
  };
  await Promise.all(Array.from({ length: 12 }, work));
  expect(pods.size).toBe(3);
  expect(await stored('hot')).toEqual(committed);
  await edit({ fanOut: { shrinkSeconds: 1 } });
  await expect.poll(async () => (await client.locate('hot')).servedBy).toHaveLength(1);
});

test('a dedicated tenant gets its pod to itself, and a transaction outlasts the move', async () => {
  const { pod: before, send } = await insert('acme', 'anvil');
  const { name } = cluster.pods.find((pod) => pod.name !== before);
  await kube.patch(PODS, { ...SET, name }, { metadata: { labels: { tenant: 'acme' } } });
  const { shard } = await client.locate('acme');
  await expect
    .poll(async () => (await client.assignments()).members.find(({ pod }) => pod === name).shards)
    .toEqual([shard]);
  expect((await query('acme', 'SELECT 1')).pod).toBe(name);
  expect((await send('/commit')).json()).toEqual({ pod: before, committed: true });
  expect(await stored('anvil')).toBe(1);
});

test('a transaction whose process is killed is lost, and the tenant goes on', async () => {
  const { pod, send } = await insert('acme', 'doomed');
  process.kill(cluster.pods.find(({ name }) => name === pod).appPid, 'SIGKILL');
  await expect.poll(() => backends("state = 'idle in transaction'")).toBe(0);
  await expect(send('/commit')).rejects.toMatchObject({ code: 'session_lost' });
  expect(await stored('doomed')).toBe(0);
  expect((await query('acme', 'SELECT 1 AS one')).rows).toEqual([{ one: 1 }]);
});
