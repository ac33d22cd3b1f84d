import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { probeTcp } from '../../runtime/probes.js';
import { sql } from '../support/postgres.js';
import { Scope } from '../support/processes.js';
import {
  countUp,
  EVERYTHING,
  migrate,
  nameOf,
  openSession,
  openStore,
  useDatabases,
  useEverything,
} from '../support/store-databases.js';

const { newDatabase } = useDatabases();

/** PgBouncer in transaction mode, whose clients take turns on two connections. */
async function pooled(direct) {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const [{ port: serverPort, username, password }, port] = [new URL(direct), await reservePort()];
  const file = join(scope.dir, 'pgbouncer.ini');
  const lines = [
    '[databases]',
    `${nameOf(direct)} = host=127.0.0.1 port=${serverPort} user=${username} password=${password}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    'default_pool_size = 2',
    'server_round_robin = 1',
    process.getuid() === 0 ? 'user = nobody' : '',
  ];
  writeFileSync(file, lines.join('\n'));
  chmodSync(scope.dir, 0o755);
  scope.spawn(['pgbouncer', file], { PATH: `${process.env.PATH}:/usr/sbin` });
  await expect.poll(() => probeTcp('127.0.0.1', port)).toBe('ok');
  return Object.assign(new URL(direct), { port }).href;
}

test('through PgBouncer and under serializable, pods race to migrate, and all their writes commit', async () => {
  const direct = await newDatabase();
  await sql(direct, `ALTER DATABASE ${nameOf(direct)} SET default_transaction_isolation = serializable`);
  const url = await pooled(direct);
  const stores = Array.from({ length: 8 }, () => openStore(url));
  for (const round of [1, 2, 3]) {
    const counts = await Promise.all(
      stores.map((store, index) => countUp(store, round, { scope: `t${index}` })),
    );
    expect(counts).toEqual(stores.map(() => [round, round]));
  }
  expect(await useEverything(stores[0], 1)).toEqual(EVERYTHING);
  expect(await migrate(url)).toMatchObject({ code: 0 });
  expect(await sql(direct, "SELECT FROM pg_locks WHERE locktype = 'advisory'")).toEqual([]);
});

test("a search_path that another client leaves on one of PgBouncer's connections splits nothing", async () => {
  const direct = await newDatabase();
  await sql(direct, 'CREATE SCHEMA app');
  await countUp(openStore({ url: direct, schema: 'app' }), 1, { set: 'ns/other' });
  const url = await pooled(direct);
  const store = openStore(url);
  await countUp(store, 1);
  const [careless, other] = [await openSession(url), await openSession(url)];
  await other.query('BEGIN');
  await careless.query('SET search_path = app');
  await other.query('COMMIT');
  for (const round of [2, 3, 4]) {
    expect(await countUp(store, round)).toEqual([round, round]);
    expect(await useEverything(store, round)).toEqual(EVERYTHING);
  }
  expect(await sql(direct, 'SELECT DISTINCT set_name FROM app.shardset_fences')).toEqual([
    { set_name: 'ns/other' },
  ]);
});
