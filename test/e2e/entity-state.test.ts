import { once } from 'node:events';
import { beforeAll, describe, expect, test } from 'vitest';
import { richCodec } from '../../client/codec/index.js';
import { DurableShards, EntityError } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { shardOf } from '../../core/keys/hash.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { EntityPods, gate, holdNoHandlers, never, outcomeOf } from '../support/entity-pods.js';
import { until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { sql, startFailoverPair, startPostgres } from '../support/postgres.js';

const context = useManySets();
let pods, a, url, store;
const running = (action) => pods.running(action);
const storedStates = async ({ type }) =>
  (await sql(url, 'SELECT state FROM shardset_states WHERE scope = $1', [type])).map(({ state }) => state);

/** A message is the number of a function that gets the shard and its rows. */
function defineDurable(on, options) {
  const actions = [];
  const type = `durable${on.all[0].endpoints.length}`;
  const [shards] = on.all.map((pod) => {
    const open = (shard, rows) => ({ shard, rows });
    const created = new DurableShards(pod.client, {
      type,
      store,
      open,
      receive: (state, index) => actions[index](state),
      ...options,
    });
    pod.endpoints.push(created);
    return created;
  });
  return { shards, run: (key, action, more) => shards.ask(key, actions.push(action) - 1, more) };
}

beforeAll(async () => {
  url = await (await startPostgres(context.scope)).newUrl();
  store = new FencedStore({ url });
  context.scope.defer(() => store.close());
  pods = await EntityPods.start(await context.sharedSet());
  ({ a } = pods);
});

test('a handler that outlives its set cannot overwrite what the next set has acknowledged', async () => {
  const own = await EntityPods.start(await context.newSet(), { shards: 64 }, ['a']);
  const key = Array.from({ length: 100 }, (_, index) => `k${index}`).find(
    (each) => shardOf(each, 64, 'murmur2') >= 16,
  );
  // The new owner is another process to the store, and the old one does not hear of its loss in time.
  const claimed = gate();
  const type = own.define({
    store: {
      claim: (claim) =>
        store.claim(claim).then((shard) => {
          claimed.open(shard);
          return shard;
        }),
    },
  });
  await type.a.ask(key, 1);
  await own.set.client.delete(SHARD_SETS, { metadata: own.set.ref });
  await own.set.create({ shards: 16 });
  await own.set.converged();
  await until('the new set to answer', async () => (await outcomeOf(type.a.ask(key, 0))) === 1);
  expect(await type.a.ask(key, 500)).toBe(501);
  expect(await outcomeOf((await claimed).save(key, { stateJson: '{"count":2}' }))).toBe('not_owner');
  const stored = await sql(url, 'SELECT state FROM shardset_states WHERE set_name = $1', [
    `${own.set.namespace}/counter`,
  ]);
  expect(stored).toEqual([{ state: { count: 501 } }]);
});

test('state that JSON would lose is refused with the name of its field, and a toJSON is followed', async () => {
  const type = pods.define({ store });
  const set = (value) =>
    type.b.ask(
      'k',
      running(({ state }) => void (state.room = { members: value })),
    );
  await expect(set(new Set(['alice']))).rejects.toMatchObject({
    code: 'entity_failed',
    message: expect.stringContaining('state.room.members is an instance of Set'),
  });
  await set(new Date(0));
  expect(await storedStates(type)).toEqual([{ count: 0, room: { members: '1970-01-01T00:00:00.000Z' } }]);
  await expect(pods.define({ store, initial: () => ({ members: new Map() }) }).a.ask('k', 0)).rejects.toThrow(
    'state.members',
  );
});

test('the codec opens plain state and keeps rich state, which a definition without it refuses', async () => {
  const definition = { store, codec: undefined };
  // Each definition is read at each start, so this stands for three releases of an app.
  const type = pods.define(definition);
  const useCodec = (codec) => pods.all.forEach(({ name }) => (type[name].definition.codec = codec));
  const thenStop = (action) =>
    type.a.ask(
      'k',
      running((entity) => {
        entity.passivate();
        return action(entity.state);
      }),
    );
  await thenStop((state) => (state.count = 7));
  useCodec(richCodec);
  await thenStop((state) => void (state.members = new Set(['alice'])));
  expect(await thenStop(({ members, count }) => [...members.add('bob'), count])).toEqual(['alice', 'bob', 7]);
  useCodec(undefined);
  await expect(type.a.ask('k', 0)).rejects.toThrow('stored by the codec rich-1');
});

describe.each([
  ['stored', () => ({ store })],
  ['in memory', () => ({})],
])('an entity that is %s', (_kind, options) => {
  test.each(['a', 'b'])('is as it was after an EntityError, which reaches a sender on %s', async (from) => {
    const story = [];
    const type = pods.define({
      ...options(),
      start: () => void story.push('start'),
      initial: () => ({ count: 0, at: new Date(5), log: [] }),
    });
    const [key] = await pods.keysOn(a, 1);
    await type.a.ask(key, 3);
    const overdraw = running((entity) => {
      entity.state.log.push('changed');
      entity.state = { count: -1 };
      entity.tell(100);
      entity.delete();
      throw new EntityError('not_owner', 'only 3 left');
    });
    const error = await type[from]
      .ask(key, overdraw, { idempotencyKey: type.type })
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(EntityError);
    expect(error).toMatchObject({ code: 'not_owner', message: 'only 3 left' });
    const state = await type.a.ask(
      key,
      running(({ state: { count, at, log } }) => ({ count, at: at.getTime(), log })),
    );
    expect({ state, story }).toEqual({ state: { count: 3, at: 5, log: [] }, story: ['start'] });
    const hidden = running(() => Promise.reject(Object.assign(new Error('secret'), { code: 'mine' })));
    await expect(type[from].ask(key, hidden)).rejects.toMatchObject({
      code: 'entity_failed',
      message: expect.not.stringContaining('secret'),
    });
  });

  test('starts from its initial state after it has deleted itself', async () => {
    const stops = [];
    const type = pods.define({
      ...options(),
      stop: ({ state }, reason) => {
        stops.push(reason);
        state.count++;
      },
    });
    await type.a.ask('k', 3);
    expect(
      await type.b.ask(
        'k',
        running((entity) => {
          entity.delete();
          return entity.state.count;
        }),
      ),
    ).toBe(3);
    expect({ rows: await storedStates(type), count: await type.a.ask('k', 0), stops }).toEqual({
      rows: [],
      count: 0,
      stops: ['deleted'],
    });
  });
});

test('a deleted entity is no longer remembered, and a repeat of its last message does not bring it back', async () => {
  const type = pods.define({ store, remember: true });
  const remove = running((entity) => {
    entity.delete();
    return 'deleted';
  });
  await type.a.ask('k', 3);
  await type.a.ask('k', remove, { idempotencyKey: 'i' });
  const remembered = () => sql(url, 'SELECT key FROM shardset_remembered WHERE scope = $1', [type.type]);
  expect(await remembered()).toEqual([]);
  expect(await type.a.ask('k', remove, { idempotencyKey: 'i' })).toBe('deleted');
  expect({ remembered: await remembered(), rows: await storedStates(type) }).toEqual({
    remembered: [],
    rows: [],
  });
});

test.each([
  ['a random id', () => crypto.randomUUID()],
  ['the time', () => Date.now()],
])('an initial state with %s is stored before a reply shows it', async (_what, make) => {
  const type = pods.define({ store, initial: () => ({ made: make() }) });
  const read = running(({ state }) => state);
  for (const key of ['one', 'two', 'three']) {
    const shown = await type.a.ask(key, read);
    expect(await storedStates(type)).toContainEqual(shown);
  }
});

test('an initial state that would have changed by the time its entity stops is stored then', async () => {
  let day = 1;
  const type = pods.define({ store, initial: () => ({ day }) });
  const read = running(({ state }) => state.day);
  expect({ shown: await type.a.ask('k', read), rows: await storedStates(type) }).toEqual({
    shown: 1,
    rows: [],
  });
  day++;
  await type.a.ask(
    'k',
    running((entity) => entity.passivate()),
  );
  expect(await type.a.ask('k', read)).toBe(1);
});

test('a deletion that a handler asks for just after its shard is lost is stored with its reply', async () => {
  const [key, started, client] = [await pods.set.keyOn(a, 'lost'), gate(), pods.newClient(a)];
  const [open, stream] = [client.http.open.bind(client.http), gate()];
  client.http.open = (request) => {
    const answer = open(request);
    if (request.path.startsWith('/v1/events')) stream.open(answer);
    return answer;
  };
  const type = pods.define({ store }, (pod) => (pod === a ? client : pod.client));
  await type.b.ask(key, 3);
  const remove = running(async (entity) => {
    started.open();
    await once(entity.signal, 'abort');
    entity.delete();
    return 'deleted';
  });
  const reply = type.b.ask(key, remove, { idempotencyKey: 'i' });
  await started;
  (await stream).destroy();
  expect({ reply: await reply, rows: await storedStates(type) }).toEqual({ reply: 'deleted', rows: [] });
});

test('what an abandoned handler does later is never stored', async () => {
  const [type, proceed, ended] = [pods.define({ store, timeoutMs: 2000 }), gate(), gate()];
  await type.a.ask('k', 1);
  const late = running(async ({ state }) => {
    await proceed;
    state.count = -1;
    return ended.open();
  });
  expect(await outcomeOf(type.a.ask('k', late))).toBe('outcome_unknown');
  expect(await type.a.ask('k', 1)).toBe(2);
  proceed.open();
  await ended;
  await type.a.ask('other', 2);
  expect(await storedStates(type)).toEqual([{ count: 2 }, { count: 2 }]);
});

test('when a replica that lacks the latest claim and writes takes over, owners claim again and serve what it has', async () => {
  const own = await EntityPods.start(await context.newSet(), { shards: 1 }, ['a']);
  const database = await startFailoverPair(own.set.scope);
  const failing = new FencedStore({ url: database.url });
  own.set.scope.defer(() => failing.close());
  const [type, durable] = [own.define({ store: failing }), defineDurable(own, { store: failing })];
  const put = (key) =>
    durable.run(
      'k',
      ({ shard, rows }) => {
        rows.set(key, 1);
        shard.put(key, 1);
        return [...rows.keys()];
      },
      { repeatable: true },
    );
  await Promise.all([type.a.ask('x', 1), type.a.ask('y', 1), put('replicated')]);
  await database.replicate();
  await own.a.client.drain();
  await own.undrain(own.a);
  await Promise.all([type.a.ask('x', 10), type.a.ask('y', 10)]);
  await put('lost');
  // The durable shard's claim did reach the replica, so only its last write is missing.
  await database.replicate(['shardset_fences', 'shardset_claims'], "scope LIKE 'shards/%'");
  await database.failOver();
  expect({
    written: await type.a.ask('x', 100, { idempotencyKey: 'i' }),
    read: await type.a.ask('y', 0),
    rows: await put('new'),
  }).toEqual({ written: 101, read: 1, rows: ['replicated', 'new'] });
});

describe('a durable shard', () => {
  test('refuses an Idempotency-Key, and runs nothing', async () => {
    const { shards, run } = defineDurable(pods);
    let runs = 0;
    await run('k', () => runs++);
    const routed = await a.client.send('k', shards.path, { json: 0, idempotencyKey: 'i' });
    expect(routed.json()).toMatchObject({
      code: 'bad_request',
      detail: expect.stringContaining('Idempotency-Key'),
    });
    expect({ asked: await outcomeOf(run('k', () => runs++, { idempotencyKey: 'i' })), runs }).toEqual({
      asked: 'bad_request',
      runs: 1,
    });
  });

  test('refuses a value or a payload that JSON would lose, and keeps both with the codec', async () => {
    const [plain, rich] = [defineDurable(pods), defineDurable(pods, { codec: richCodec })];
    const members = new Set(['alice']);
    await expect(plain.run('k', ({ shard }) => shard.put('r', { members }))).rejects.toThrow('value.members');
    await expect(plain.run('k', ({ shard }) => shard.put('r', 1, { members }))).rejects.toThrow(
      'payload.members',
    );
    await rich.run('k', ({ shard }) => shard.put('r', { members }, new Date(7)));
    await outcomeOf(rich.run('k', () => Promise.reject(new Error('load afresh'))));
    const read = async ({ shard, rows }) => [
      ...rows.get('r').members,
      (await shard.payloads(['r']))[0].getTime(),
    ];
    expect(await rich.run('k', read)).toEqual(['alice', 7]);
  });

  test('passes an EntityError on, and keeps no change of that call', async () => {
    const { run } = defineDurable(pods);
    const refuse = () => Promise.reject(new EntityError('full', 'no room'));
    await run('k', (state) => void (state.isSame = true));
    expect({
      error: await outcomeOf(run('k', refuse)),
      isSame: await run('k', ({ isSame }) => isSame),
    }).toEqual({ error: 'full', isSame: true });
    const late = await outcomeOf(
      run('k', ({ shard, rows }) => {
        rows.set('r', 1);
        shard.put('r', 1);
        return refuse();
      }),
    );
    expect({ error: late, rows: await run('k', ({ rows }) => rows.size) }).toEqual({
      error: 'full',
      rows: 0,
    });
  });

  test('is loaded afresh in spite of a call that never settles, which ends at its deadline', async () => {
    const [{ run }, started] = [defineDurable(pods, { timeoutMs: 3000 }), gate()];
    const stuck = outcomeOf(
      run('k', () => {
        started.open();
        return never();
      }),
    );
    await started;
    await outcomeOf(run('k', () => Promise.reject(new Error('load afresh'))));
    expect({ next: await run('k', () => 'served'), stuck: await stuck }).toEqual({
      next: 'served',
      stuck: 'outcome_unknown',
    });
  });

  test('asks an entity and its own shard during a drain', async () => {
    const [{ run }, type, [key]] = [defineDurable(pods), pods.define({ store }), await pods.keysOn(a, 1)];
    const [started, proceed] = [gate(), gate()];
    // Once the shard is open, a call skips the sidecar, which then shuts the shard at once.
    await run(key, () => 0);
    holdNoHandlers(a.client);
    const reply = run(key, async () => {
      started.open();
      await proceed;
      return [await type.a.ask(key, 1), await run(key, () => 2)];
    });
    await started;
    const { drained } = await pods.beginDrain(a);
    proceed.open();
    expect(await reply).toEqual([1, 2]);
    await drained;
    await pods.undrain(a);
  });
});
