import pg from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { FencedStore } from '../../client/postgres/index.js';
import { sql, startOwnPostgres } from './postgres.js';
import { run, Scope, SHARDSET } from './processes.js';

export const PASSWORD = 'hunter2-secret';

const emptied = (name) => `
  ALTER DATABASE ${name} RESET ALL; GRANT CONNECT ON DATABASE ${name} TO PUBLIC; DROP PUBLICATION IF EXISTS everything;
  DO $$ DECLARE name text; BEGIN
    FOR name IN SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema)' LOOP
      EXECUTE format('DROP SCHEMA %I CASCADE', name);
    END LOOP;
  END $$;
  CREATE SCHEMA public AUTHORIZATION pg_database_owner; GRANT USAGE ON SCHEMA public TO PUBLIC`;

/** `newDatabase()` gives a superuser's URL for an empty database, on a server whose roles the tests may change. */
export function useDatabases() {
  const scope = new Scope();
  let server;
  let count = 0;
  /** Databases are used again, since each is hundreds of files, which are slow to flush and to delete. */
  const used = [];
  beforeAll(async () => void (server = await startOwnPostgres(scope)));
  afterAll(() => scope.close());
  return {
    async newDatabase() {
      const name = used.pop() ?? `db${++count}`;
      const url = Object.assign(new URL(server), { pathname: name }).href;
      const [exists] = await sql(server, 'SELECT FROM pg_database WHERE datname = $1', [name]);
      await (exists ? sql(url, emptied(name)) : sql(server, `CREATE DATABASE ${name}`));
      onTestFinished(() => void used.push(name));
      return url;
    },
    /** In `grants`, ROLE and DB stand for the names. */
    async newRole(adminUrl, grants = '') {
      const role = `role${++count}`;
      const named = grants.replaceAll(/\bROLE\b/g, role).replaceAll(/\bDB\b/g, nameOf(adminUrl));
      await sql(adminUrl, `CREATE ROLE ${role} LOGIN PASSWORD '${PASSWORD}'; ${named}`);
      return { role, url: Object.assign(new URL(adminUrl), { username: role, password: PASSWORD }).href };
    },
  };
}

export const nameOf = (url) => new URL(url).pathname.slice(1);

export const withPath = (url, path) => `${url}?options=${encodeURIComponent(`-c search_path=${path}`)}`;

export function openStore(options, Store = FencedStore) {
  const store = new Store(typeof options === 'string' ? { url: options } : options);
  onTestFinished(() => store.close());
  return store;
}

export async function openSession(url) {
  const client = new pg.Client(url);
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

export const migrate = (url, ...flags) =>
  run([...SHARDSET, 'migrate', ...flags], { env: { DATABASE_URL: url } });

export const claimOf = (epoch, more) => ({
  set: 'ns/s',
  scope: 't',
  shard: 0,
  epoch,
  sequence: 1,
  layout: 'murmur2/4',
  ...more,
});

/** As a new owner: adds one to an entity's state and to a durable row. Resolves to both. */
export async function countUp(store, epoch, more) {
  const claim = claimOf(epoch, more);
  const [table, shard] = [await store.rows(claim), await store.claim(claim)];
  const state = Number((await shard.load('k')) ?? 0) + 1;
  await shard.save('k', { stateJson: `${state}` });
  const row = ((await table.load(0)).get('k') ?? 0) + 1;
  const held = await table.write([{ claim, changes: [{ key: '"k"', value: `${row}` }] }]);
  return [state, held.has(0) ? row : 'not held'];
}

/** Sends every kind of statement that the store has. Resolves to what `EVERYTHING` says. */
export async function useEverything(store, epoch) {
  const claim = claimOf(epoch, { scope: 'all', codec: 'rich-1', layout: `murmur2/${epoch}` });
  const shard = await store.claim(claim);
  const [key, dueMs] = ['é\\\0', 1_234_567_890_123];
  const reply = { idempotencyKey: `${epoch}`, fingerprint: 'f', json: '"\\\\"' };
  await shard.save(key, { stateJson: '1', remembered: true, reply, alarms: { json: '[]', dueMs } });
  const rowClaim = claimOf(epoch, { scope: 'all rows' });
  const table = await store.rows(rowClaim);
  await store.claim(rowClaim);
  await table.load(0);
  for (const changes of [
    [
      { key: '"a"', value: '1', payload: '"p"' },
      { key: '"b"', value: '1' },
    ],
    [{ key: '"a"', value: '2' }, { key: '"b"' }],
  ])
    await table.write([{ claim: rowClaim, changes }]);
  const seen = {
    state: await shard.load(key),
    alarms: await shard.loadAlarms(key),
    reply: (await shard.recall(key, `${epoch}`)).json,
    remembered: await shard.remembered(),
    due: await store.alarmIndex.due({ ...claim, shards: [0], withinMs: 0, limit: 10 }),
    own: await shard.transaction((query) => query('SHOW transaction_isolation')),
    rows: await table.load(0),
    payloads: await table.payloads(0, ['"a"']),
    isClockNear: Math.abs(store.now() - Date.now()) < 600_000,
  };
  await shard.save(key, { deleted: true });
  await store.sweep();
  return { ...seen, deleted: await shard.load(key) };
}

export const EVERYTHING = {
  state: '1',
  alarms: '[]',
  reply: '"\\\\"',
  remembered: ['é\\\0'],
  due: [{ key: 'é\\\0', dueMs: 1_234_567_890_123 }],
  own: [{ transaction_isolation: 'read committed' }],
  rows: new Map([['a', 2]]),
  payloads: new Map([['"a"', '"p"']]),
  isClockNear: true,
  deleted: undefined,
};

export const DML_GRANTS = `GRANT CONNECT ON DATABASE DB TO ROLE; GRANT USAGE ON SCHEMA public TO ROLE;
  GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO ROLE`;

export async function functionsIn(url) {
  const listing = "SELECT proname, prosrc, proconfig FROM pg_proc WHERE proname ~ '^shardset_' ORDER BY 1";
  return sql(url, listing);
}

export const stepOf = async (url) => (await sql(url, 'SELECT shardset_migration() AS step'))[0].step;

export const lockWaitsIn = (url) =>
  sql(url, "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()");

/** The ids stay, and their sequence is as logical replication leaves it. */
export const RESTART_IDS = 'ALTER TABLE shardset_scopes ALTER id RESTART';
