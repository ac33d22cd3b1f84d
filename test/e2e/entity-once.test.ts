import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as turn } from 'node:timers/promises';
import { afterEach, beforeAll, describe, expect, test, vi } from 'vitest';
import { DurableShards, Entities, EntityError, ShardSetError } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { EntityPods, gate, outcomeOf } from '../support/entity-pods.js';
import { until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { sql, startPostgres } from '../support/postgres.js';

const context = useManySets();
let pods, a, b, url, store, here, there;
const running = (action) => pods.running(action);
const rowsOf = (table, { type }) => sql(url, `SELECT * FROM shardset_${table} WHERE scope = $1`, [type]);
const scheduling = (message) => running((entity) => entity.schedule('a', { afterMs: 0 }, message));

/** The store, with `around(change, save)` in the place of each save. */
function storeWith(around) {
  const claim = async (given) => {
    const shard = await store.claim(given);
    const kept = ['load', 'loadAlarms', 'recall', 'remembered'].map((name) => [
      name,
      shard[name].bind(shard),
    ]);
    return {
      ...Object.fromEntries(kept),
      save: (key, change) => around(change, () => shard.save(key, change)),
    };
  };
  return { claim, alarmIndex: store.alarmIndex };
}

beforeAll(async () => {
  url = await (await startPostgres(context.scope)).newUrl();
  store = new FencedStore({ url });
  context.scope.defer(() => store.close());
  await store.sweep();
  ({ a, b } = pods = await EntityPods.start(await context.sharedSet()));
});

async function findKeys() {
  [[here], [there]] = await Promise.all([pods.keysOn(a, 1), pods.keysOn(b, 1)]);
}

beforeAll(findKeys);
afterEach(() => pods.all.forEach((pod) => pod.errors.splice(0)));

describe('an object that only asks claims and starts nothing:', () => {
  const watched = () => ({
    claim: vi.fn((claim) => store.claim(claim)),
    rows: (scope) => store.rows(scope),
    now: () => store.now(),
    alarmIndex: store.alarmIndex,
  });

  /** A client of pod a that has been told of its shards. */
  async function scriptClient(define) {
    const [client, granted] = [pods.newClient(a), gate()];
    const endpoint = define(client);
    client.onShard(() => granted.open());
    await granted;
    return endpoint;
  }

  test('durable shards', async () => {
    const definition = {
      type: 'tallies',
      open: (shard, rows) => ({ shard, rows }),
      receive: ({ shard, rows }, add) => {
        rows.set('n', (rows.get('n') ?? 0) + add);
        shard.put('n', rows.get('n'));
        return rows.get('n');
      },
    };
    const hosts = pods.all.map((pod) => new DurableShards(pod.client, { ...definition, store }));
    pods.all.forEach((pod, index) => pod.endpoints.push(hosts[index]));
    await until('the shards to open with no message', () => hosts[0].isLocal(here));
    const scripts = watched();
    const script = await scriptClient(
      (client) => new DurableShards(client, { ...definition, store: scripts }),
    );
    for (let count = 1; count <= 20; count++) {
      expect(await script.ask(here, 1)).toBe(count);
      expect(await hosts[1].ask(here, 0)).toBe(count);
    }
    expect(scripts.claim).not.toHaveBeenCalled();
  });

  test.each([[{ remember: true }], [{ direct: true }]])('entities with %o', async (options) => {
    const type = pods.define({ store, ...options });
    await type.b.ask(here, 1);
    const [scripts, receive] = [watched(), vi.fn()];
    const definition = { type: type.type, initial: () => ({}), receive, store: scripts, ...options };
    const script = await scriptClient((client) => new Entities(client, definition));
    for (let count = 2; count <= 20; count++) expect(await script.ask(here, 1)).toBe(count);
    expect([scripts.claim.mock.calls, receive.mock.calls]).toEqual([[], []]);
  });
});

test.each([
  ['a message', (type, deleting) => outcomeOf(type.a.ask(here, deleting))],
  ['an alarm', (type, deleting) => type.a.ask(here, scheduling(deleting))],
])('a remembered entity that %s deletes stays deleted when that commit is in doubt', async (_name, send) => {
  const [starts, checked] = [vi.fn(), gate()];
  const doubting = storeWith(async ({ deleted }, save) => {
    await save();
    if (deleted) throw new ShardSetError('outcome_unknown', 'the connection broke');
  });
  const claim = async (given) => {
    const shard = await doubting.claim(given);
    // After the crash, the entity either starts again or looks up whether it should.
    const remembered = () => shard.remembered().finally(() => a.errors.length > 0 && checked.open());
    return { ...shard, remembered };
  };
  const start = (entity) => {
    starts();
    entity.schedule('tick', { everyMs: 3_600_000 }, 1);
    if (a.errors.length > 0) checked.open();
  };
  const type = pods.define({ store: { ...doubting, claim }, remember: true, start });
  await type.a.ask(here, 1);
  await send(
    type,
    running((entity) => entity.delete()),
  );
  await checked;
  await type.a.ask(
    there,
    running((entity) => entity.passivate()),
  );
  const keysIn = async (table) => (await rowsOf(table, type)).map(({ key }) => `${key}`);
  for (const table of ['remembered', 'alarms', 'states']) expect(await keysIn(table)).not.toContain(here);
  expect(starts).toHaveBeenCalledTimes(2);
});

test('a remembered entity whose deletion did not land starts again by itself', async () => {
  const starts = vi.fn();
  const failing = storeWith(({ deleted }, save) =>
    deleted ? Promise.reject(new ShardSetError('outcome_unknown', 'the connection broke')) : save(),
  );
  const type = pods.define({ store: failing, remember: true, start: starts });
  expect(
    await outcomeOf(
      type.a.ask(
        here,
        running((entity) => entity.delete()),
      ),
    ),
  ).toBe('outcome_unknown');
  await expect.poll(() => starts.mock.calls.length).toBe(2);
});

describe.each([
  ['stored', () => ({ store })],
  ['in memory', () => ({})],
])('what a hook tells (%s)', (_name, options) => {
  test("is handled once, though its alarm's handler throws twice", async () => {
    const [type, done] = [pods.define(options()), gate()];
    const firing = running((entity) => {
      entity.state.count++;
      entity.tell(100);
      if (entity.alarm.attempt < 3) throw new Error('not yet');
      entity.schedule('keeps the state', { afterMs: 3_600_000 }, 0);
      done.open();
    });
    await type.a.ask(here, scheduling(firing));
    await done;
    expect(await type.a.ask(here, 0)).toBe(101);
  });

  test('is taken back when its handler throws', async () => {
    const type = pods.define(options());
    const failing = running((entity) => {
      entity.tell(100);
      return Promise.reject(new Error('no'));
    });
    expect(await outcomeOf(type.a.ask(here, failing))).toBe('entity_failed');
    expect(await type.a.ask(here, 0)).toBe(0);
  });

  test('stays if it was the start hook, and the first message is turned down', async () => {
    const type = pods.define({ ...options(), start: (entity) => entity.tell(100) });
    const refusing = running(() => Promise.reject(new EntityError('no', 'turned down')));
    expect(await outcomeOf(type.a.ask(here, refusing))).toBe('no');
    expect(await type.a.ask(here, 0)).toBe(100);
  });
});

test("an alarm's attempt is in the store, with a pause of seconds, before any of its hooks runs", async () => {
  const seen = [];
  const look = async () => {
    const [row] = await rowsOf('alarms', type);
    const [{ failures, dueMs, retryAtMs }] = JSON.parse(row.alarms).alarms;
    seen.push([failures, retryAtMs - dueMs > 6000]);
  };
  const at = Date.now();
  const start = (entity) => entity.state.count > 0 && look();
  const type = pods.define({ store, start });
  await type.a.ask(
    here,
    running((entity) => {
      entity.schedule('a', { at }, running(look));
      entity.state.count++;
      return entity.passivate();
    }),
  );
  await expect.poll(() => seen.length).toBe(2);
  expect(seen).toEqual([
    [1, true],
    [1, true],
  ]);
});

describe.each([
  ['here', () => here],
  ['on another pod', () => there],
])("one sender's messages to an entity %s keep their order", (_name, keyOf) => {
  /** The first message holds the entity until all have been sent. */
  async function orderOf(names, sendAll, options) {
    const [type, log, allSent] = [pods.define(options), [], gate()];
    const send = (name, more) =>
      type.a.ask(
        keyOf(),
        running(async () => {
          log.push(name);
          await allSent;
        }),
        more,
      );
    const inHandler = (handler) => type.a.ask(`${sender}`, running(handler));
    const sender = (await pods.keysOn(a, 2)).find((key) => key !== here);
    await sendAll(send, inHandler);
    await turn();
    await turn();
    allSent.open();
    await expect.poll(() => log.length).toBe(names.length);
    expect(log).toEqual(names);
  }

  test('when their handler returns before the last has left', () =>
    orderOf(['created', 'paid', 'shipped'], (send, inHandler) =>
      inHandler(async () => {
        void send('created');
        await turn();
        void send('paid');
        await turn();
        void send('shipped');
      }),
    ));

  test('when some have no chain', () =>
    orderOf([1, 2, 3, 4], (send, inHandler) =>
      inHandler(async () => {
        for (const name of [1, 2, 3, 4]) {
          void send(name, name < 3 ? { chain: '' } : {});
          await turn();
        }
      }),
    ));

  test("from an entity's successive runs, and what they leave behind", () =>
    orderOf([1, 2, 3, 4, 5], async (send, inHandler) => {
      const left = gate();
      await inHandler(async () => {
        for (const name of [1, 2]) {
          void send(name);
          await turn();
        }
        void turn().then(() => {
          void send(3);
          return left.open();
        });
      });
      await left;
      for (const name of [4, 5])
        await inHandler(async () => {
          void send(name);
          return await turn();
        });
    }));

  test('when the first is tried again after a failure', async () => {
    let failures = 2;
    const failing = storeWith((_change, save) =>
      failures-- > 0 ? Promise.reject(new ShardSetError('storage_failed', 'down')) : save(),
    );
    const type = pods.define({ store: failing });
    const asks = [1, 10, 100].map((add) => type.a.ask(keyOf(), add, { idempotencyKey: `${add}` }));
    expect(await Promise.all(asks)).toEqual([1, 11, 111]);
  });
});

test("a handler's ask that stands behind its own notification still finds the cycle", async () => {
  const type = pods.define();
  const askingBack = running(() => outcomeOf(type.b.ask(here, 1)));
  const notifying = running(async () => {
    const notified = type.a.ask(there, askingBack, { chain: '' });
    await turn();
    return [await outcomeOf(type.a.ask(there, 1)), void notified.then(heard.open)];
  });
  const heard = gate();
  const [[outcome], back] = await Promise.all([type.a.ask(here, notifying), heard]);
  expect([outcome, back]).toContain('call_cycle');
});

test("each message runs in its own sender's async context, and what serves them all in none", async () => {
  const [tenant, seen] = [new AsyncLocalStorage(), []];
  const note = () => void seen.push(tenant.getStore());
  const noting = storeWith((_change, save) => {
    note();
    return save();
  });
  const type = pods.define({ store: noting, start: note, stop: note });
  const reading = running((entity) => {
    entity.state.count++;
    return tenant.getStore() ?? 'none';
  });
  const askAs = (key, names) =>
    Promise.all(names.map((name) => tenant.run(name, () => type.a.ask(key, reading))));
  await askAs(here, ['first']);
  const names = ['t1', 't2', 't3', 't4', 't5'];
  expect(await askAs(here, names)).toEqual(names);
  expect(await askAs(there, names)).toEqual(names.map(() => 'none'));
  const fired = gate();
  await tenant.run('t6', () =>
    type.a.ask(
      here,
      scheduling(
        running((entity) => {
          note();
          entity.passivate();
          return fired.open();
        }),
      ),
    ),
  );
  await fired;
  await type.a.ask(here, 0);
  expect(new Set(seen)).toEqual(new Set([undefined]));
});

test.each([
  ['stored', () => ({ store })],
  ['in memory', () => ({})],
])('bursts leave no more than maxActive entities (%s) active in a pod', async (_name, options) => {
  const active = new Set();
  const type = pods.define({
    ...options(),
    maxActive: 20,
    start: ({ key }) => void active.add(key),
    stop: ({ key }) => void active.delete(key),
  });
  for (const burst of [0, 1, 2, 2])
    await Promise.all(Array.from({ length: 400 }, (_, index) => type.a.ask(`${burst} ${index % 200}`, 1)));
  await expect.poll(() => active.size, { timeout: 20_000 }).toBe(40);
});

test("a durable shard's calls begin in order and in their own async context, though they take several turns", async () => {
  const [tenant, seen] = [new AsyncLocalStorage(), []];
  const receive = (_state, index) => {
    seen.push([index, tenant.getStore()]);
    for (const untilMs = performance.now() + 1; performance.now() < untilMs;);
  };
  const slow = new DurableShards(a.client, { type: 'slow', store, open: () => undefined, receive });
  a.endpoints.push(slow);
  await until('the shard to open', () => slow.isLocal(here));
  const asks = [];
  for (let index = 0; index < 100; index++) {
    asks.push(tenant.run(index, () => slow.ask(here, index)));
    if (index % 10 === 9) await turn();
  }
  await Promise.all(asks);
  expect(seen).toEqual(asks.map((_ask, index) => [index, index]));
});
