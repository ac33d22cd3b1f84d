import { randomBytes } from 'node:crypto';
import pg from 'pg';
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

/** The server in DATABASE_URL, or else one of its own. `newUrl()` gives an empty schema that ends with the scope. */
export async function startPostgres(scope) {
  let base = process.env.DATABASE_URL;
  if (!base) {
    const supervisor = new Supervisor();
    scope.defer(() => supervisor.close(5000));
    const postgres = await DevPostgres.plan(supervisor);
    await postgres.start();
    await until('PostgreSQL', () => postgres.isReady);
    base = postgres.url;
  }
  return {
    async newUrl() {
      const schema = `test_${randomBytes(6).toString('hex')}`;
      await sql(base, `CREATE SCHEMA ${schema}`);
      scope.defer(() => sql(base, `DROP SCHEMA ${schema} CASCADE`));
      const url = new URL(base);
      url.searchParams.set('options', `-c search_path=${schema}`);
      url.searchParams.set('application_name', schema);
      return url.href;
    },
  };
}
