import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import pg from 'pg';
import { FencedStore } from '../../dist/client/postgres/index.js';
import { DevPostgres } from '../../dist/dev/postgres.js';
import { Supervisor } from '../../dist/dev/processes.js';
import { until } from './http.js';

export async function sql(url, text, values) {
  const client = new pg.Client(url);
  await client.connect();
  return client
    .query(text, values)
    .then(({ rows }) => rows)
    .finally(() => client.end());
}

/** Resolves to the URL of a new server. */
export async function startOwnPostgres(scope) {
  const supervisor = new Supervisor();
  scope.defer(() => supervisor.close(5000));
  const postgres = await DevPostgres.plan(supervisor);
  await postgres.start();
  await until('PostgreSQL', () => postgres.isReady);
  return postgres.url;
}

/** Two servers behind one address. The second has only the rows that were copied to it when it takes over. */
export async function startFailoverPair(scope) {
  const [primary, second] = await Promise.all([startOwnPostgres(scope), startOwnPostgres(scope)]);
  const { password } = new URL(primary);
  await sql(second, `ALTER ROLE shardset PASSWORD '${password}'`);
  const replica = Object.assign(new URL(second), { password }).href;
  const sockets = new Set();
  let current = primary;
  const relay = createServer((near) => {
    const far = connect(Number(new URL(current).port), '127.0.0.1');
    for (const socket of [near, far]) sockets.add(socket.on('error', () => undefined));
    near.pipe(far).pipe(near);
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  const disconnect = () => sockets.forEach((socket) => socket.destroy());
  scope.defer(() => {
    relay.close();
    disconnect();
  });
  return {
    url: Object.assign(new URL(primary), { port: relay.address().port }).href,
    async replicate(tables, where = 'true') {
      const empty = new FencedStore({ url: replica });
      await empty.sweep().finally(() => empty.close());
      const all = "SELECT tablename AS name FROM pg_tables WHERE tablename LIKE 'shardset%'";
      for (const table of tables ?? (await sql(primary, all)).map(({ name }) => name)) {
        const [{ rows }] = await sql(
          primary,
          `SELECT json_agg(each)::text AS rows FROM ${table} AS each WHERE ${where}`,
        );
        await sql(replica, `DELETE FROM ${table} WHERE ${where}`);
        await sql(
          replica,
          `INSERT INTO ${table} OVERRIDING SYSTEM VALUE SELECT * FROM json_populate_recordset(NULL::${table}, $1)`,
          [rows],
        );
      }
    },
    failOver() {
      current = replica;
      disconnect();
    },
  };
}

const DEADLOCK = '40P01';

/** The test's apps may still be at work in it. */
function dropSchema(url, schema) {
  const unlessDeadlocked = (error) => (error.code === DEADLOCK ? false : Promise.reject(error));
  return until(`${schema} to be dropped`, () =>
    sql(url, `DROP SCHEMA ${schema} CASCADE`).catch(unlessDeadlocked),
  );
}

/** The server in DATABASE_URL, or else one of its own. `newUrl()` gives an empty schema that ends with the scope. */
export async function startPostgres(scope) {
  const base = process.env.DATABASE_URL || (await startOwnPostgres(scope));
  return {
    async newUrl() {
      const schema = `test_${randomBytes(6).toString('hex')}`;
      await sql(base, `CREATE SCHEMA ${schema}`);
      if (process.env.DATABASE_URL) scope.defer(() => dropSchema(base, schema));
      const url = new URL(base);
      url.searchParams.set('options', `-c search_path=${schema}`);
      url.searchParams.set('application_name', schema);
      return url.href;
    },
  };
}
