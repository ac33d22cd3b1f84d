import pg from 'pg';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sql } from '../support/postgres.js';
import {
  claimOf,
  countUp,
  EVERYTHING,
  lockWaitsIn,
  nameOf,
  openSession,
  openStore,
  useDatabases,
  useEverything,
  withPath,
} from '../support/store-databases.js';

const { newDatabase, newRole } = useDatabases();

const schemasIn = async (url) =>
  (await sql(url, "SELECT schemaname FROM pg_tables WHERE tablename = 'shardset_format' ORDER BY 1")).map(
    ({ schemaname }) => schemaname,
  );

function poolOfOne(url) {
  const pool = new pg.Pool({ connectionString: url, max: 1 });
  onTestFinished(() => pool.end());
  return pool;
}

const setDefault = (url, setting) => sql(url, `ALTER DATABASE ${nameOf(url)} SET ${setting}`);

describe('schemas', () => {
  async function withData() {
    const url = await newDatabase();
    await countUp(openStore(url), 1);
    await sql(url, 'CREATE SCHEMA app');
    return url;
  }

  test("a new schema of the role's name hides nothing, from a running pod or the next", async () => {
    const admin = await newDatabase();
    const { role, url } = await newRole(admin, 'GRANT CREATE ON SCHEMA public TO ROLE');
    const running = openStore(url);
    await countUp(running, 1);
    await sql(admin, `CREATE SCHEMA ${role} AUTHORIZATION ${role}`);
    expect([await countUp(openStore(url), 2), await countUp(running, 3)]).toEqual([
      [2, 2],
      [3, 3],
    ]);
    expect(await schemasIn(admin)).toEqual(['public']);
  });

  test("tables further along the search_path win over another set's before them", async () => {
    const url = await withData();
    await countUp(openStore(withPath(url, 'app')), 1, { set: 'ns/other' });
    const store = openStore(withPath(url, 'app,public'));
    await store.sweep();
    expect([await countUp(store, 2), await countUp(store, 2, { set: 'ns/other' })]).toEqual([
      [2, 2],
      [2, 2],
    ]);
  });

  test('tables that have left the search_path are an error, until their schema is named', async () => {
    const url = await withData();
    await setDefault(url, 'search_path = app');
    await expect(countUp(openStore(url), 2)).rejects.toThrow(
      /schema public, which is not on the search_path/,
    );
    expect(await schemasIn(url)).toEqual(['public']);
    expect(await countUp(openStore({ url, schema: 'public' }), 2)).toEqual([2, 2]);
    await expect(countUp(openStore({ url, schema: 'typo' }), 3)).rejects.toThrow('typo does not exist');
  });

  test('a role that has lost its way to the tables builds no others', async () => {
    const admin = await withData();
    const { role, url } = await newRole(admin, 'CREATE SCHEMA AUTHORIZATION ROLE');
    await expect(countUp(openStore(url), 2)).rejects.toThrow('may not read');
    await sql(
      admin,
      `GRANT ALL ON ALL TABLES IN SCHEMA public TO ${role}; REVOKE USAGE ON SCHEMA public FROM PUBLIC`,
    );
    await expect(countUp(openStore(url), 2)).rejects.toThrow('lacks USAGE');
    expect(await schemasIn(admin)).toEqual(['public']);
  });

  test('a set with data in two schemas of one search_path is an error, for a running pod too', async () => {
    const url = await withData();
    const running = openStore(withPath(url, 'app,public'));
    await countUp(running, 2);
    expect(await countUp(openStore(withPath(url, 'app')), 3)).toEqual([1, 1]);
    for (const store of [running, openStore(withPath(url, 'app,public'))])
      await expect(store.claim(claimOf(4))).rejects.toThrow(/in the schemas (app and public|public and app)/);
  });

  test("a connection whose search_path changes keeps to the tables, and the app's SQL to the path", async () => {
    const url = await withData();
    await countUp(openStore(withPath(url, 'app')), 1, { set: 'ns/other' });
    const pool = poolOfOne(url);
    const store = openStore(pool);
    const shard = await store.claim(claimOf(2));
    await pool.query('SET search_path = app');
    expect(await shard.load('k')).toBe('1');
    expect(await shard.transaction((query) => query('SHOW search_path'))).toEqual([{ search_path: 'app' }]);
    expect(await countUp(store, 3)).toEqual([2, 2]);
    expect(await useEverything(store, 1)).toEqual(EVERYTHING);
    await expect(countUp(openStore(pool), 4)).rejects.toThrow('not on the search_path');
    expect((await pool.query("SELECT FROM shardset_fences WHERE set_name = 'ns/s'")).rows).toEqual([]);
  });

  test('a running pod follows tables that are moved along the search_path, once they all are', async () => {
    const url = await withData();
    const running = openStore(withPath(url, 'app,public'));
    await countUp(running, 2);
    const move = async (condition) => {
      const tables = await sql(
        url,
        `SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND ${condition}`,
      );
      await sql(url, tables.map(({ tablename }) => `ALTER TABLE ${tablename} SET SCHEMA app`).join(';'));
    };
    await move("tablename IN ('shardset_rows', 'shardset_scopes')");
    await expect(countUp(openStore(url), 3)).rejects.toThrow('all its tables in one');
    await move('true');
    expect(await countUp(running, 3)).toEqual([3, 3]);
    await sql(url, 'DROP SCHEMA public CASCADE; ALTER SCHEMA app RENAME TO public');
    expect(await countUp(running, 4)).toEqual([4, 4]);
  });
});

describe("the database's defaults", () => {
  test.each([
    "default_transaction_isolation = 'repeatable read'",
    'default_transaction_isolation = serializable',
    'array_nulls = off',
    'extra_float_digits = -15',
    'bytea_output = escape',
    'standard_conforming_strings = off',
  ])('everything works under %s', async (setting) => {
    const url = await newDatabase();
    await setDefault(url, setting);
    await Promise.all([1, 2, 3].map((shard) => openStore(url).rows(claimOf(1, { shard }))));
    expect(await useEverything(openStore(poolOfOne(url)), 1)).toEqual(EVERYTHING);
  });

  test.each(['repeatable read', 'serializable'])(
    'under %s, a durable write outwaits a lock, and meets the fence as it is by then',
    async (level) => {
      const url = await newDatabase();
      await setDefault(url, `default_transaction_isolation = '${level}'`);
      const store = openStore(url);
      const claims = [0, 1].map((shard) => claimOf(1, { shard }));
      const table = await store.rows(claims[0]);
      for (const claim of claims) await store.claim(claim);
      const other = await openSession(url);
      await other.query('BEGIN; LOCK shardset_fences; UPDATE shardset_fences SET epoch = 2 WHERE shard = 1');
      const writing = table.write(claims.map((claim) => ({ claim, changes: [{ key: '"k"', value: '1' }] })));
      await expect.poll(() => lockWaitsIn(url)).toHaveLength(1);
      await other.query('COMMIT');
      expect(await writing).toEqual(new Set([0]));
      expect(await sql(url, 'SELECT shard FROM shardset_rows')).toEqual([{ shard: 0 }]);
    },
  );

  test("under serializable, others' transactions do not fail a read", async () => {
    const url = await newDatabase();
    await setDefault(url, 'default_transaction_isolation = serializable');
    const shard = await openStore(url).claim(claimOf(1));
    await shard.save('k', { stateJson: '1' });
    // A reader that misses this transaction's write, which missed the next one's, has no place in a serial order.
    const pivot = await openSession(url);
    await pivot.query('BEGIN; SELECT FROM shardset_codecs');
    await sql(url, "INSERT INTO shardset_codecs VALUES ('x', 'x')");
    await pivot.query("LOCK shardset_states; UPDATE shardset_states SET state = '2'");
    const reading = shard.load('k');
    await expect.poll(() => lockWaitsIn(url)).toHaveLength(1);
    await pivot.query('COMMIT');
    expect(await reading).toBe('2');
  });

  test('under the usual ones, a durable write is one round trip and a save three', async () => {
    const pool = poolOfOne(await newDatabase());
    const store = openStore(pool);
    const [table, shard] = [await store.rows(claimOf(1)), await store.claim(claimOf(1))];
    const client = await pool.connect();
    const sent = vi.spyOn(client, 'query');
    client.release();
    await table.write([{ claim: claimOf(1), changes: [{ key: '"k"', value: '1' }] }]);
    expect(sent).toHaveBeenCalledTimes(1);
    await shard.save('k', { stateJson: '1' });
    expect(sent).toHaveBeenCalledTimes(4);
  });

  test('under synchronous_commit = off, claims and writes still wait for the disk', async () => {
    const url = await newDatabase();
    await openStore(url).sweep();
    await setDefault(url, 'synchronous_commit = off');
    const tables = ['shardset_fences', 'shardset_rows', 'shardset_states'];
    await sql(
      url,
      `CREATE TABLE seen (name text, setting text);
       CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
         $$ BEGIN INSERT INTO seen VALUES (TG_TABLE_NAME, current_setting('synchronous_commit')); RETURN NULL; END $$;
       ${tables.map((table) => `CREATE TRIGGER note AFTER INSERT ON ${table} FOR EACH ROW EXECUTE FUNCTION note()`).join(';')}`,
    );
    await countUp(openStore(url), 1);
    expect(await sql(url, 'SELECT * FROM seen ORDER BY name')).toEqual(
      tables.map((name) => ({ name, setting: 'local' })),
    );
  });

  test('under a short lock_timeout, a claim still outwaits an open transaction', async () => {
    const url = await newDatabase();
    await openStore(url).claim(claimOf(1));
    const writer = await openSession(url);
    await setDefault(url, 'lock_timeout = 1');
    await writer.query('BEGIN; SELECT FROM shardset_fences FOR SHARE');
    const waited = `SELECT FROM pg_locks WHERE NOT granted AND waitstart < clock_timestamp() - interval '50ms'`;
    await Promise.all([
      openStore(url).claim(claimOf(2)),
      expect
        .poll(() => sql(url, waited))
        .toHaveLength(1)
        .then(() => writer.query('COMMIT')),
    ]);
  });
});
