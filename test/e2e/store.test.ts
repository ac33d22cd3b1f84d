import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import pg from 'pg';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { FencedStore } from '../../client/postgres/index.js';
import { outcomeOf } from '../support/entity-pods.js';
import { commitsDuringClaim } from '../support/overlapping-writers.js';
import { sql, startPostgres } from '../support/postgres.js';
import { Scope } from '../support/processes.js';
import { claimOf } from '../support/store-databases.js';

const scope = new Scope();
let postgres, url;
beforeAll(async () => void (postgres = await startPostgres(scope)));
beforeEach(async () => void (url = await postgres.newUrl()));
afterAll(() => scope.close());

function openStore(options) {
  const store = new FencedStore({ url, ...options });
  onTestFinished(() => store.close());
  return store;
}
const WAITING_FOR_LOCK =
  "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND application_name = current_schema()";
const failing = (code) => expect.objectContaining({ code });
const reply = (idempotencyKey) => ({ idempotencyKey, fingerprint: 'f', json: '"done"' });

test('pods may race to create the tables, and an unknown format is refused', async () => {
  await Promise.all([0, 1, 2, 3].map((shard) => openStore().claim(claimOf(1, { shard }))));
  expect(await sql(url, 'UPDATE shardset_format SET version = version + 1 RETURNING version')).toEqual([
    { version: 2 },
  ]);
  await expect(openStore().claim(claimOf(2))).rejects.toThrow('format 2');
});

test.each(["'; DROP TABLE shardset_states; --", 'a\0b 🙂', 'k'.repeat(4096)])(
  'any key and state come back whole (%#)',
  async (key) => {
    const shard = await openStore().claim(claimOf(1));
    await shard.save(key, { stateJson: JSON.stringify({ key }), remembered: true, reply: reply('i') });
    expect(JSON.parse(await shard.load(key))).toEqual({ key });
    expect(await shard.remembered()).toEqual([key]);
    expect(await shard.load(`${key}x`)).toBeUndefined();
    expect(await shard.recall(key, 'i')).toEqual({ fingerprint: 'f', json: '"done"' });
  },
);

test.each([
  ['epoch', claimOf(6)],
  ['sequence', claimOf(5, { sequence: 2 })],
])('a claim with a later %s ends the earlier one', async (_part, later) => {
  const store = openStore();
  const old = await store.claim(claimOf(5));
  const apart = await Promise.all(
    [{ shard: 1 }, { scope: 'u' }, { set: 'ns/z' }].map((other) => store.claim(claimOf(1, other))),
  );
  const current = await store.claim(later);
  await expect(old.save('k', { stateJson: '1' })).rejects.toMatchObject({
    code: 'not_owner',
    class: 'stale_owner',
  });
  await expect(store.claim(claimOf(5))).rejects.toEqual(failing('not_owner'));
  await Promise.all(apart.map((shard) => shard.save('other', { stateJson: '1' })));
  expect(await current.load('k')).toBeUndefined();
});

test('a claim waits for a write that passed the fence, and so reads it', async () => {
  const old = await openStore().claim(claimOf(1));
  let claiming;
  await old.transaction(async (query) => {
    claiming = openStore().claim(claimOf(2));
    await expect.poll(() => sql(url, WAITING_FOR_LOCK)).toHaveLength(1);
    await query("INSERT INTO shardset_states VALUES ('ns/s', 't', sha256('k'), 'k', '7')");
  });
  expect(await (await claiming).load('k')).toBe('7');
});

test('an owner that freezes inside a transaction is cut off, and its write never lands', async () => {
  const old = await openStore().claim(claimOf(1));
  let next;
  const frozen = old.transaction(async (query) => {
    await query("INSERT INTO shardset_states VALUES ('ns/s', 't', sha256('k'), 'k', '7')");
    next = await openStore().claim(claimOf(2));
  });
  await expect(frozen).rejects.toEqual(failing('outcome_unknown'));
  expect(await next.load('k')).toBeUndefined();
});

test('nothing is read while a commit in doubt may still land', async () => {
  const target = new URL(url);
  const sockets = [];
  const relay = createServer((near) => {
    const far = connect(Number(target.port || 5432), target.hostname);
    sockets.push(near, far);
    near
      .on('error', () => undefined)
      .pipe(far.on('error', () => undefined))
      .pipe(near);
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  onTestFinished(() => void relay.close());
  const shard = await openStore({
    url: Object.assign(new URL(url), { host: `127.0.0.1:${relay.address().port}` }).href,
  }).claim(claimOf(1));
  // This trigger holds the commit itself up, until the test lets it go.
  await sql(
    url,
    `CREATE TABLE go ();
     CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS
       $$ BEGIN WHILE NOT EXISTS (SELECT FROM go) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END $$;
     CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON shardset_states INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()`,
  );
  const saving = shard.save('k', { stateJson: '7' });
  const committing =
    "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND application_name = current_schema()";
  await expect.poll(() => sql(url, committing)).toHaveLength(1);
  for (const socket of sockets) socket.destroy();
  await expect(saving).rejects.toEqual(failing('outcome_unknown'));
  await expect(shard.load('k')).rejects.toThrow('still in doubt');
  await sql(url, 'INSERT INTO go DEFAULT VALUES');
  await expect.poll(() => shard.load('k')).toBe('7');
});

test('a change is all or nothing, and a key gets one reply', async () => {
  const shard = await openStore().claim(claimOf(1));
  await shard.save('k', { stateJson: '1', reply: reply('i') });
  await expect(shard.save('k', { stateJson: '2', reply: reply('i') })).rejects.toEqual(
    failing('storage_failed'),
  );
  expect(await shard.load('k')).toBe('1');
});

test('a swallowed error does not pass for a commit, and no query outlives its transaction', async () => {
  const shard = await openStore().claim(claimOf(1));
  await expect(shard.transaction((query) => query('SELECT 1/0').catch(() => 'fine'))).rejects.toThrow(
    'rolled back',
  );
  const leaked = await shard.transaction(async (query) => query);
  await expect(leaked('SELECT 1')).rejects.toThrow('has ended');
});

test('only expired replies are swept', async () => {
  const [brief, lasting] = [openStore({ keepRepliesSeconds: 0 }), openStore()];
  await (await brief.claim(claimOf(1))).save('k', { reply: reply('old') });
  await (await lasting.claim(claimOf(2))).save('k', { reply: reply('new') });
  await lasting.sweep();
  expect(await sql(url, 'SELECT idempotency_key FROM shardset_replies')).toEqual([
    { idempotency_key: 'new' },
  ]);
});

test.each([
  ['shard', claimOf(2)],
  ['layout', claimOf(2, { shard: 1, layout: 'murmur2/2' })],
])('a claim on the %s waits only for the transactions that were open', async (_what, later) => {
  const old = await openStore().claim(claimOf(1));
  expect(await commitsDuringClaim(url, old, () => openStore().claim(later))).toBe(1);
});

test.each([
  ['shard', claimOf(2)],
  ['layout', claimOf(2, { shard: 1, layout: 'murmur2/2' })],
])('while a later claim on the %s waits, neither state nor rows pass the old fence', async (_what, later) => {
  const store = openStore();
  const [table, old] = [await store.rows(claimOf(1)), await store.claim(claimOf(1))];
  const writeRow = (value) => table.write([{ claim: claimOf(1), changes: [{ key: '"k"', value }] }]);
  expect(await writeRow('1')).toEqual(new Set([0]));
  let claiming;
  const outcomes = await old.transaction(async () => {
    claiming = openStore().claim(later);
    await expect.poll(() => sql(url, WAITING_FOR_LOCK)).toHaveLength(1);
    return { state: await outcomeOf(old.save('k', { stateJson: '2' })), rows: await writeRow('2') };
  });
  await claiming;
  expect(outcomes).toEqual({ state: 'not_owner', rows: new Set() });
  expect(await table.load(0)).toEqual(new Map([['k', 1]]));
});

test('the first claim under a new layout ends every claim of the old one, made before it or after', async () => {
  const store = openStore();
  const inLayout = (shards, shard, epoch) =>
    store.claim(claimOf(epoch, { shard, layout: `murmur2/${shards}` }));
  const save = (shard) => outcomeOf(shard.save('k', { stateJson: '1' }).then(() => 'saved'));
  const [old, otherScope] = [await inLayout(64, 40, 10), await store.claim(claimOf(10, { scope: 'u' }))];
  const [first, grantedEarlier] = [await inLayout(16, 8, 30), await inLayout(16, 9, 20)];
  expect({
    old: await save(old),
    lateClaim: await outcomeOf(inLayout(64, 41, 15)),
    otherScope: await save(otherScope),
    first: await save(first),
    grantedEarlier: await save(grantedEarlier),
  }).toEqual({
    old: 'not_owner',
    lateClaim: 'not_owner',
    otherScope: 'saved',
    first: 'saved',
    grantedEarlier: 'saved',
  });

  const again = await inLayout(64, 40, 40);
  expect({
    again: await save(again),
    second: await save(first),
    lateClaimOfFirst: await outcomeOf(inLayout(64, 42, 15)),
    lateClaimOfSecond: await outcomeOf(inLayout(16, 10, 35)),
  }).toEqual({
    again: 'saved',
    second: 'not_owner',
    lateClaimOfFirst: 'not_owner',
    lateClaimOfSecond: 'not_owner',
  });
});

test('changes that are made together commit together, and one that fails or waits does so alone', async () => {
  const store = openStore();
  const [stale, shard] = [await store.claim(claimOf(1)), await store.claim(claimOf(2))];
  const save = (on, key, change) =>
    outcomeOf(on.save(key, { stateJson: '1', ...change }).then(() => 'saved'));
  const outcomes = await Promise.all([
    save(shard, 'a'),
    save(stale, 'stale'),
    save(shard, 'b', { reply: reply('i') }),
  ]);
  expect(outcomes).toEqual(['saved', 'not_owner', 'saved']);
  expect(await sql(url, 'SELECT DISTINCT xmin::text FROM shardset_states')).toHaveLength(1);

  let locked;
  await shard.transaction(async (query) => {
    await query("SELECT FROM shardset_states WHERE key = 'a' FOR UPDATE");
    locked = save(shard, 'a', { stateJson: '2' });
    const [repeated, healthy] = await Promise.all([
      save(shard, 'b', { reply: reply('i') }),
      save(shard, 'c'),
    ]);
    expect({ repeated, healthy }).toEqual({ repeated: 'storage_failed', healthy: 'saved' });
  });
  expect(await locked).toBe('saved');
});

test('a database that comes back with no tables ends the claim, and takes the next', async () => {
  const store = openStore();
  const shard = await store.claim(claimOf(1));
  const [{ schema }] = await sql(url, 'SELECT current_schema() AS schema');
  await sql(url, `DROP SCHEMA ${schema} CASCADE; CREATE SCHEMA ${schema}`);
  expect(await outcomeOf(shard.save('k', { stateJson: '1' }))).toBe('not_owner');
  await expect
    .poll(() => outcomeOf(store.claim(claimOf(1, { sequence: 2 })).then(() => 'claimed')))
    .toBe('claimed');
});

test("the app's own pool is used, and left open and as it was", async () => {
  const pool = new pg.Pool({ connectionString: url, max: 1 });
  onTestFinished(() => pool.end());
  for (const [index, options] of [pool, { pool }].entries()) {
    const store = new FencedStore(options);
    const shard = await store.claim(claimOf(index + 1));
    await shard.save('k', { stateJson: `${index}` });
    expect(await shard.load('k')).toBe(`${index}`);
    await store.close();
  }
  expect({ connections: pool.totalCount, listeners: pool.listenerCount('error') }).toEqual({
    connections: 1,
    listeners: 0,
  });
});
