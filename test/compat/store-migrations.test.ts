import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sql } from '../support/postgres.js';
import {
  claimOf,
  countUp,
  DML_GRANTS,
  EVERYTHING,
  functionsIn,
  lockWaitsIn,
  migrate,
  openSession,
  openStore,
  RESTART_IDS,
  useDatabases,
  useEverything,
} from '../support/store-databases.js';
import { FIRST_RELEASE, RELEASES } from './builds.js';

const { newDatabase, newRole } = useDatabases();

const RELEASE_0_2 = RELEASES.find(({ name }) => name === '0.2.0');
const storeOf = (release, url) => openStore(url, release.require('shardset/client/postgres').FencedStore);

async function madeBy(release) {
  const url = await newDatabase();
  await countUp(storeOf(release, url), 1);
  return url;
}

describe.each(RELEASES)('beside an SDK of $name', (release) => {
  test('its database gets the latest functions while it runs, and a rollback keeps them', async () => {
    const [url, fresh] = [await newDatabase(), await newDatabase()];
    await openStore(fresh).sweep();
    const running = await storeOf(release, url).claim(claimOf(1, { scope: 'running' }));
    await countUp(storeOf(release, url), 1);
    expect(await countUp(openStore(url), 2)).toEqual([2, 2]);
    await running.save('k', { stateJson: '1' });
    expect(await countUp(storeOf(release, url), 3)).toEqual([3, 3]);
    expect(await functionsIn(url)).toEqual(await functionsIn(fresh));
  });

  test('pods of both may race to an empty database', async () => {
    const url = await newDatabase();
    const stores = [0, 1, 2].flatMap(() => [storeOf(release, url), openStore(url)]);
    const counts = await Promise.all(stores.map((store, index) => countUp(store, 1, { scope: `t${index}` })));
    expect(counts).toEqual(stores.map(() => [1, 1]));
  });

  test("after logical replication, its new types get no other's rows", async () => {
    const url = await madeBy(release);
    for (const scope of ['u', 'v']) await countUp(openStore(url), 1, { scope });
    await sql(url, RESTART_IDS);
    const stores = [0, 1, 2].flatMap(() => [storeOf(release, url), openStore(url)]);
    const counts = await Promise.all(stores.map((store, index) => countUp(store, 1, { scope: `t${index}` })));
    expect(counts).toEqual(stores.map(() => [1, 1]));
  });

  test('types that it gave one id are refused until they are parted, and the others work', async () => {
    const url = await madeBy(release);
    await sql(url, RESTART_IDS);
    await storeOf(release, url).rows(claimOf(1, { scope: 'twin' }));
    const store = openStore(url);
    const shared = 't of ns/s and twin of ns/s have one id';
    for (const scope of ['t', 'twin']) await expect(countUp(store, 2, { scope })).rejects.toThrow(shared);
    expect(await countUp(store, 2, { scope: 'apart' })).toEqual([1, 1]);
    expect(await migrate(url)).toMatchObject({ code: 1, stderr: expect.stringContaining(shared) });

    // As docs/guides/store.md has it.
    await sql(
      url,
      `WITH old AS (DELETE FROM shardset_scopes WHERE set_name = 'ns/s' AND scope = 'twin' RETURNING *),
         new AS (INSERT INTO shardset_scopes OVERRIDING SYSTEM VALUE
           SELECT (SELECT max(id) + 1 FROM shardset_scopes), set_name, scope, layout FROM old RETURNING id)
       INSERT INTO shardset_rows SELECT new.id, shard, key, value, payload FROM shardset_rows, old, new WHERE scope_id = old.id`,
    );
    expect(await migrate(url)).toMatchObject({ code: 0 });
    expect([await countUp(store, 2), await countUp(store, 2, { scope: 'twin' })]).toEqual([
      [2, 2],
      [1, 2],
    ]);
  });

  test("an administrator's migration leaves the app's roles every right that they need", async () => {
    const admin = await newDatabase();
    const owner = await newRole(admin, 'GRANT CREATE ON SCHEMA public TO ROLE');
    await countUp(storeOf(release, owner.url), 1);
    const app = await newRole(admin, DML_GRANTS);
    expect(await migrate(admin)).toMatchObject({ code: 0 });
    expect(await countUp(storeOf(release, app.url), 2)).toEqual([2, 2]);
    expect(await useEverything(openStore(app.url), 1)).toEqual(EVERYTHING);
    expect(await migrate(owner.url)).toMatchObject({ code: 0 });
  });
});

test('a role that cannot migrate the tables of 0.2.0 works on them, with a warning', async () => {
  const admin = await madeBy(RELEASE_0_2);
  const { url } = await newRole(admin, DML_GRANTS);
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
  onTestFinished(() => warn.mockRestore());
  await sql(admin, RESTART_IDS);
  const store = openStore(url);
  expect([await countUp(store, 1, { scope: 'new' }), await countUp(store, 2)]).toEqual([
    [1, 1],
    [2, 2],
  ]);
  expect(await useEverything(store, 1)).toEqual(EVERYTHING);
  expect(warn.mock.calls).toEqual([[expect.stringContaining('`shardset migrate`'), 'ShardSetWarning']]);
});

test('a role that cannot migrate the tables of 0.1.0 is told to run `shardset migrate`', async () => {
  const { url } = await newRole(await madeBy(FIRST_RELEASE), DML_GRANTS);
  await expect(countUp(openStore(url), 2)).rejects.toThrow('`shardset migrate`');
});

test('a step that waits for a table lets claims pass, and is tried again', async () => {
  const url = await madeBy(FIRST_RELEASE);
  const [running, slow] = [storeOf(FIRST_RELEASE, url), await openSession(url)];
  await running.sweep();
  await slow.query('BEGIN; LOCK shardset_fences IN ROW EXCLUSIVE MODE');
  const starting = openStore(url).claim(claimOf(1, { scope: 'new' }));
  await expect.poll(() => lockWaitsIn(url)).toHaveLength(1);
  await running.claim(claimOf(2));
  await slow.query('COMMIT');
  await starting;
});
