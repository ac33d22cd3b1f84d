import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Entities, EntityError, ShardSetError } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { formatAlarms } from '../../core/alarms/alarms.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { EntityPods, gate, holdNoHandlers, never } from '../support/entity-pods.js';
import { until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { sql, startPostgres } from '../support/postgres.js';

const HOUR_MS = 3_600_000;
const context = useManySets();
let pods, a, b, url, store;
const running = (action) => pods.running(action);
const scheduling = (name, time, message) => running((entity) => entity.schedule(name, time, message));
const rowsOf = ({ type }) =>
  sql(url, 'SELECT key, due_ms::float8 FROM shardset_alarms WHERE scope = $1', [type]);
const countOf = (type, key) => type.a.ask(key, 0);
const untilNoRows = (type) =>
  until('the alarms to be used up', async () => (await rowsOf(type)).length === 0);
const errorsOf = (pod) => pod.errors.splice(0).map((error) => (error.cause ?? error).message);

/** The store, with some methods of its claimed shards replaced. */
function storeWith(replace) {
  const claim = async (given) => {
    const shard = await store.claim(given);
    const kept = ['load', 'loadAlarms', 'save'].map((name) => [name, shard[name].bind(shard)]);
    return { ...Object.fromEntries(kept), ...replace(shard) };
  };
  return { claim, alarmIndex: store.alarmIndex };
}

/** Rows as an earlier owner has left them, for the keys `PREFIX1` and on, under a layout that has ended. */
function plant({ type }, prefix, count, dueMs) {
  return sql(
    url,
    `INSERT INTO shardset_alarms SELECT $1, $2, sha256(key), key, 'murmur2/1', 0, $5, $6
     FROM generate_series(1, $4) AS n, convert_to($3 || n, 'UTF8') AS key`,
    [
      `${pods.set.namespace}/${pods.set.name}`,
      type,
      prefix,
      count,
      dueMs,
      formatAlarms([{ name: 'a', json: '1', dueMs }]),
    ],
  );
}

async function moveAll(from) {
  await from.client.drain();
  onTestFinished(() => pods.undrain(from));
}

beforeAll(async () => {
  url = await (await startPostgres(context.scope)).newUrl();
  store = new FencedStore({ url });
  context.scope.defer(() => store.close());
  await store.sweep();
  pods = await EntityPods.start(await context.sharedSet());
  ({ a, b } = pods);
});

describe.each(['a store', 'no store'])('with %s', (kind) => {
  const define = (options) => pods.define({ ...(kind === 'a store' && { store }), ...options });

  test('an alarm starts its idle entity with its state, no sooner than it is due, and says what it is', async () => {
    const [key, fired, idled] = [await pods.set.keyOn(b), gate(), gate()];
    const type = define({ idleMs: 1, stop: (_entity, reason) => idled.open(reason) });
    const dueAt = await type.a.ask(
      key,
      running((entity) => {
        entity.state.count = 7;
        const note = ({ alarm, state, scheduledAt }) =>
          fired.open([alarm, state, scheduledAt('x'), Date.now()]);
        entity.schedule('x', { afterMs: 300 }, running(note));
        return entity.alarm ?? entity.scheduledAt('x');
      }),
    );
    expect(await idled).toBe('idle');
    const [alarm, state, next, atMs] = await fired;
    expect(alarm).toEqual({ name: 'x', dueAt, attempt: 1 });
    expect(state).toEqual({ count: 7 });
    expect(next).toBeUndefined();
    expect(atMs).toBeGreaterThanOrEqual(dueAt);
  });

  test('one that a start hook schedules at every start keeps its grid, until it unschedules itself', async () => {
    const times = [];
    const tick = running((entity) => {
      if (times.push(entity.alarm.dueAt) === 3) entity.unschedule('tick');
    });
    const idled = gate();
    const type = define({
      idleMs: 1,
      start: (entity) => entity.schedule('tick', { everyMs: 70 }, tick),
      stop: (entity) => entity.scheduledAt('tick') ?? idled.open(),
    });
    await type.a.ask('k', 0);
    await idled;
    expect(times.map((each) => (each - times[0]) % 70)).toEqual([0, 0, 0]);
    expect(new Set(times).size).toBe(3);
    expect(await rowsOf(type)).toEqual([]);
  });

  test('a stop hook can schedule a cron', async () => {
    const fired = gate();
    const once = running((entity) => {
      fired.open(entity.alarm.dueAt);
      return entity.delete();
    });
    const type = define({
      stop: (entity) => entity.schedule('c', { cron: '* * * * * *', timeZone: 'Asia/Tokyo' }, once),
    });
    await type.a.ask(
      'k',
      running((entity) => entity.passivate()),
    );
    expect((await fired) % 1000).toBe(0);
    await untilNoRows(type);
  });

  test('an EntityError takes changes to alarms back, and delete() removes them', async () => {
    const type = define();
    const listing = running(({ scheduledAt }) => ['kept', 'new'].filter(scheduledAt));
    await type.a.ask('k', scheduling('kept', { afterMs: HOUR_MS }, 1));
    const refusing = running((entity) => {
      entity.unschedule('kept');
      entity.schedule('new', { afterMs: 0 }, 1);
      throw new EntityError('no', 'no');
    });
    await expect(type.a.ask('k', refusing)).rejects.toMatchObject({ code: 'no' });
    await type.a.ask(
      'k',
      running((entity) => entity.passivate()),
    );
    expect(await type.a.ask('k', listing)).toEqual(['kept']);
    await type.a.ask(
      'k',
      running((entity) => {
        entity.delete();
        return entity.schedule('new', { afterMs: 0 }, 1);
      }),
    );
    expect(await type.a.ask('k', listing)).toEqual([]);
    expect(await rowsOf(type)).toEqual([]);
  });

  test('one that is moved or removed while its wake waits in the mailbox does not fire', async () => {
    const [type, key] = [define(), await pods.set.keyOn(a)];
    const [neighbour] = [await pods.set.keyOn(a, 'neighbour')];
    const woken = gate();
    await type.a.ask(
      key,
      running((entity) => ['moved', 'removed'].forEach((name) => entity.schedule(name, { afterMs: 400 }, 1))),
    );
    const changing = running(async (entity) => {
      // Wakes leave in order, so by the neighbour's this entity's is in its queue.
      await type.a.ask(
        neighbour,
        scheduling('x', { at: entity.scheduledAt('removed') + 1 }, running(woken.open)),
      );
      await woken;
      entity.schedule('moved', { afterMs: HOUR_MS }, 1);
      entity.unschedule('removed');
      return entity.state.count;
    });
    expect(await type.a.ask(key, changing)).toBe(await countOf(type, key));
  });

  test('a failure is retried from the state before it, and holds up no other alarm', async () => {
    const [type, key, done] = [define(), await pods.set.keyOn(a), gate()];
    const tries = [];
    const failing = running(({ alarm, state }) => {
      state.count += 10;
      tries.push([alarm.attempt, state.count, performance.now()]);
      if (alarm.attempt < 3) throw new Error('not yet');
      done.open();
    });
    errorsOf(a);
    await type.a.ask(
      key,
      running((entity) => {
        entity.state.count = 100;
        entity.schedule('failing', { at: 1 }, failing);
        entity.schedule('other', { at: 2 }, 1);
      }),
    );
    await done;
    expect(tries.map((each) => each.slice(0, 2))).toEqual([
      [1, 110],
      [2, 111],
      [3, 111],
    ]);
    expect(tries[2][2] - tries[1][2]).toBeGreaterThan(395);
    expect(await countOf(type, key)).toBe(111);
    expect(errorsOf(a)).toEqual(['not yet', 'not yet']);
  });

  test('a hung handler is abandoned and retried, and what it does afterwards is lost', async () => {
    const [type, key, retried, ended] = [
      define({ timeoutMs: 1000 }),
      await pods.set.keyOn(a),
      gate(),
      gate(),
    ];
    const hanging = running(async (entity) => {
      const { state, alarm } = entity;
      state.count += 1;
      if (alarm.attempt > 1) return retried.open();
      await retried;
      state.count += 10;
      entity.schedule('late', { afterMs: HOUR_MS }, 1);
      ended.open();
    });
    await type.a.ask(key, 100);
    await type.a.ask(key, scheduling('x', { afterMs: 0 }, hanging));
    await ended;
    expect(
      await type.a.ask(
        key,
        running(({ state, scheduledAt }) => [state, scheduledAt('late')]),
      ),
    ).toEqual([{ count: 101 }, null]);
  });

  test('an EntityError ends the occurrence, with no change', async () => {
    const [type, key] = [define(), await pods.set.keyOn(a)];
    const refusing = running(({ state }) => {
      state.count++;
      throw new EntityError('no', 'turned down');
    });
    errorsOf(a);
    await type.a.ask(key, scheduling('x', { afterMs: 0 }, refusing));
    await until('the report', () => a.errors.length > 0);
    expect(
      await type.a.ask(
        key,
        running(({ state, scheduledAt }) => [state.count, scheduledAt('x')]),
      ),
    ).toEqual([0, null]);
    expect(errorsOf(a)).toEqual(['turned down']);
    expect(await rowsOf(type)).toEqual([]);
  });

  test('hung alarms hold up neither another one nor a shard that has shut', async () => {
    holdNoHandlers(a.client);
    const [type, fired] = [define(), gate()];
    let hung = 0;
    const hanging = running((_entity, pod) => {
      if (pod !== a) return undefined;
      hung++;
      return never();
    });
    const keys = [];
    for (let index = 0; keys.length < 101; index++)
      if ((await a.client.locate(`k${index}`)).local) keys.push(`k${index}`);
    await Promise.all(keys.slice(1).map((key) => type.a.ask(key, scheduling('x', { afterMs: 0 }, hanging))));
    await until('all to hang', () => hung === 100);
    await type.a.ask(keys[0], scheduling('x', { afterMs: 0 }, running(fired.open)));
    await fired;
    await moveAll(a);
    await untilNoRows(type);
  });
});

test('bad input fails the message with its reason, and so does a store that keeps no alarms', async () => {
  const type = pods.define({ store });
  await expect(type.b.ask('k', scheduling('x', { afterMs: NaN }, 1))).rejects.toMatchObject({
    code: 'entity_failed',
    message: expect.stringMatching(/^the alarm "x" cannot be scheduled: afterMs must be/),
  });
  const entity = gate();
  await type.a.ask('k', running(entity.open));
  const { schedule } = await entity;
  expect(() => schedule('x', { afterMs: 1 }, 1)).toThrow('only in a hook');

  const states = new Map();
  const claimed = {
    load: async (key) => states.get(key),
    save: async (key, { stateJson }) => void states.set(key, stateJson),
  };
  const own = pods.define({ store: { claim: async () => claimed } });
  expect(await own.a.ask('k', 1)).toBe(1);
  await expect(own.a.ask('k', scheduling('x', { afterMs: 1 }, 1))).rejects.toThrow(
    'this store keeps no alarms',
  );
  expect(await own.a.ask('k', 1)).toBe(2);
});

test.each([
  ['is in doubt and has landed', 'outcome_unknown', true, [1]],
  ['is in doubt and is lost', 'outcome_unknown', false, [1, 2]],
  ['finds its claim ended', 'not_owner', false, [1, 2]],
])('an alarm takes effect once when its commit %s', async (_name, code, lands, expected) => {
  const attempts = [];
  let isSpoiled = false;
  const spoiling = (shard) => ({
    async save(key, change) {
      if (change.alarms !== null || isSpoiled) return shard.save(key, change);
      isSpoiled = true;
      if (lands) await shard.save(key, change);
      throw new ShardSetError(code, 'spoiled');
    },
  });
  const type = pods.define({ store: storeWith(spoiling) });
  await type.a.ask(
    'k',
    scheduling(
      'x',
      { afterMs: 0 },
      running(({ state, alarm }) => {
        state.count++;
        return attempts.push(alarm.attempt);
      }),
    ),
  );
  await untilNoRows(type);
  expect(await countOf(type, 'k')).toBe(1);
  expect(attempts).toEqual(expected);
});

test("a former owner's write changes no alarm", async () => {
  const claim = { set: 'ns/fenced', scope: 'fenced', shard: 0, sequence: 1 };
  const old = await store.claim({ ...claim, epoch: 1 });
  await old.save('k', { alarms: { json: 'first', dueMs: 1 } });
  const [current, other] = await Promise.all([
    store.claim({ ...claim, epoch: 2 }),
    store.claim({ ...claim, shard: 1, epoch: 1 }),
  ]);
  const outcomes = await Promise.allSettled([
    old.save('k', { alarms: null }),
    other.save('beside', { alarms: { json: 'second', dueMs: 2 } }),
    old.save('new', { alarms: { json: 'stale', dueMs: 1 } }),
  ]);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual(['not_owner', undefined, 'not_owner']);
  expect(await current.loadAlarms('k')).toBe('first');
  const due = (shards) => store.alarmIndex.due({ ...claim, layout: '', shards, withinMs: 0, limit: 10 });
  expect(await due([0])).toEqual([{ key: 'k', dueMs: 1 }]);
  expect(await due([1, 9])).toEqual([{ key: 'beside', dueMs: 2 }]);
});

test('an entity that cannot start is retried with backoff', async () => {
  let starts = 0;
  const type = pods.define({
    store,
    start() {
      if ([2, 3].includes(++starts)) throw new Error('cannot start');
    },
  });
  const fired = gate();
  await type.a.ask(
    'k',
    running((entity) => {
      entity.schedule(
        'x',
        { afterMs: 200 },
        running(({ alarm }) => fired.open(alarm.attempt)),
      );
      entity.passivate();
    }),
  );
  expect(await fired).toBe(3);
});

test("the database's clock counts, and not the pod's", async () => {
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - HOUR_MS);
  const behind = new FencedStore({ url });
  clock.mockRestore();
  context.scope.defer(() => behind.close());
  const [type, beforeMs] = [pods.define({ store: behind }), Date.now()];
  await type.a.ask('k', scheduling('x', { afterMs: HOUR_MS }, 1));
  expect(Math.abs((await rowsOf(type))[0].due_ms - beforeMs - HOUR_MS)).toBeLessThan(HOUR_MS / 2);
});

test('a type with no alarm claims no shard for them, and reads none for its entities', async () => {
  const [claim, due] = [vi.fn((given) => store.claim(given)), vi.fn((query) => store.alarmIndex.due(query))];
  pods.define({ store: { claim, alarmIndex: { now: () => store.now(), due } } });
  await until(
    'both pods to scan',
    () => due.mock.settledResults.filter(({ type }) => type === 'fulfilled').length >= 2,
  );
  expect(
    due.mock.calls
      .slice(0, 2)
      .flatMap(([{ shards }]) => shards)
      .sort(),
  ).toEqual([0, 1, 2, 3]);
  expect(claim).not.toHaveBeenCalled();
});

test('a backlog of several pages drains with no message, and alarms that are far off are not read', async () => {
  const read = new Set();
  const due = async (query) => {
    const page = await store.alarmIndex.due(query);
    for (const { key } of page) read.add(key);
    return page;
  };
  const type = { type: 'backlog' };
  await Promise.all([plant(type, 'due', 2500, Date.now()), plant(type, 'far', 2500, Date.now() + HOUR_MS)]);
  // An object that only asks must leave the alarms to the one that gets the pod's calls.
  const receive = vi.fn();
  new Entities(pods.newClient(a), { ...type, store, initial: () => ({}), receive });
  pods.define({
    ...type,
    store: { claim: (claim) => store.claim(claim), alarmIndex: { now: () => store.now(), due } },
  });
  const counts =
    "SELECT state->>'count' AS count, count(*)::int AS keys FROM shardset_states WHERE scope = 'backlog' GROUP BY 1";
  await until('the backlog to drain', async () => (await rowsOf(type)).length === 2500);
  expect(await sql(url, counts)).toEqual([{ count: '1', keys: 2500 }]);
  expect(read.size).toBe(2500);
  expect(receive.mock.calls.length).toBe(0);
});

test('alarms follow their shard, and outlive a set that is created again with another layout', async () => {
  const own = await EntityPods.start(await context.newSet());
  const type = own.define({ store });
  const keys = Array.from({ length: 20 }, (_, index) => `k${index}`);
  const firedAt = new Map();
  const tick = own.running(({ key, epoch }, pod) => firedAt.set(key, { epoch, pod: pod.name }));
  await Promise.all(
    keys.map((key) =>
      type.a.ask(
        key,
        own.running((entity) => entity.schedule('x', { everyMs: 300 }, tick)),
      ),
    ),
  );
  const allRing = (how, isSo) =>
    until(`all to fire ${how}`, () => keys.every((key) => isSo(firedAt.get(key) ?? {})));
  await own.a.client.drain();
  await allRing('on b', ({ pod }) => pod === 'b');
  await own.set.client.delete(SHARD_SETS, { metadata: own.set.ref });
  const lastEpoch = Math.max(...[...firedAt.values()].map(({ epoch }) => epoch));
  await own.set.create({ shards: 7, hash: 'shardcake' });
  await allRing('in the new set', ({ epoch }) => epoch > lastEpoch);
});
