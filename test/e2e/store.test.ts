import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { FencedStore } from '../../client/postgres/index.js';
import { sql, startPostgres } from '../support/postgres.js';
import { Scope } from '../support/processes.js';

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
const claimOf = (epoch, more) => ({
  set: 'ns/s',
  scope: 't',
  shard: 0,
  epoch,
  sequence: 1,
  layout: 'murmur2/4',
  ...more,
});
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
    expect([
      JSON.parse(await shard.load(key)),
      await shard.remembered(),
      await shard.load(`${key}x`),
    ]).toEqual([{ key }, [key], undefined]);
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
    const blocked =
      "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND application_name = current_schema()";
    await expect.poll(() => sql(url, blocked)).toHaveLength(1);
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
