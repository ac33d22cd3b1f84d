import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { outcomeOf } from '../support/entity-pods.js';
import { startPostgres } from '../support/postgres.js';
import { Scope } from '../support/processes.js';
import { FIRST_RELEASE, RELEASES, RELEASES_SINCE_0_2, TODAY } from './builds.js';

const scope = new Scope();
let postgres;
beforeAll(async () => {
  postgres = await startPostgres(scope);
  return () => scope.close();
});

const claimOf = (epoch, more) => ({
  set: 'ns/s',
  scope: 't',
  shard: 0,
  epoch,
  sequence: 1,
  layout: 'murmur2/64',
  ...more,
});
const save = (shard) => outcomeOf(shard.save('k', { stateJson: '1' }).then(() => 'saved'));

async function openStores(...builds) {
  const url = await postgres.newUrl();
  return builds.map((build) => {
    const store = new (build.require('shardset/client/postgres').FencedStore)({ url });
    onTestFinished(() => store.close());
    return store;
  });
}

describe.each(RELEASES)('with an SDK of $name on the same database', (release) => {
  test("each one's claim ends the other's", async () => {
    const [old, today] = await openStores(release, TODAY);
    const claims = [];
    for (const [index, store] of [old, today, old].entries())
      claims.push(await store.claim(claimOf(index + 1)));
    expect(await Promise.all(claims.map(save))).toEqual(['not_owner', 'not_owner', 'saved']);
  });

  test("today's claim under a new layout ends its claims on other shards", async () => {
    const [old, today] = await openStores(release, TODAY);
    await today.claim(claimOf(1));
    const stale = await old.claim(claimOf(2, { shard: 40 }));
    await today.claim(claimOf(3, { shard: 8, layout: 'murmur2/16' }));
    expect(await save(stale)).toBe('not_owner');
  });
});

describe.each(RELEASES_SINCE_0_2)('with an SDK of $name on the same database', (release) => {
  test("its claim under a new layout ends today's claims on other shards", async () => {
    const [old, today] = await openStores(release, TODAY);
    const stale = await today.claim(claimOf(1, { shard: 40 }));
    await old.claim(claimOf(2, { shard: 8, layout: 'murmur2/16' }));
    expect(await save(stale)).toBe('not_owner');
  });

  test("it claims what today's codec has written", async () => {
    const [old, today] = await openStores(release, TODAY);
    await today.claim(claimOf(1, { codec: 'rich-1' }));
    expect(await save(await old.claim(claimOf(2, { codec: 'rich-1' })))).toBe('saved');
  });
});

test("the SDK of 0.1.0 cannot claim what today's codec has written, and still claims the rest", async () => {
  const [old, today] = await openStores(FIRST_RELEASE, TODAY);
  await today.claim(claimOf(1, { codec: 'rich-1' }));
  for (const shard of [0, 1])
    await expect(old.claim(claimOf(2, { shard }))).rejects.toThrow('stored with a codec');
  expect(await save(await old.claim(claimOf(2, { scope: 'plain' })))).toBe('saved');
});
