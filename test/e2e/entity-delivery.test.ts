import { once } from 'node:events';
import { beforeAll, describe, expect, test } from 'vitest';
import { Entities } from '../../client/index.js';
import { EntityPods, gate, holdNoHandlers, never, outcomeOf } from '../support/entity-pods.js';
import { call, metric, serverSentEvents, until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
const range = (length) => Array.from({ length }, (_, index) => index);
let pods, a, b;

beforeAll(async () => {
  pods = await EntityPods.start(await context.sharedSet(), {
    // Measured, but not balanced by: the tests wait for even counts.
    load: {},
    rebalance: { intervalSeconds: 1, maxMoves: '100%' },
  });
  ({ a, b } = pods);
});

/** Resolves once the entity is in a handler that waits for `proceed`. */
async function block(entities, key) {
  const [started, proceed] = [gate(), gate()];
  const reply = entities.ask(
    key,
    pods.running(() => {
      started.open();
      return proceed;
    }),
  );
  await started;
  return { proceed, reply };
}

test('by default, messages take no hop or go in batches, and each counts as a call of its shard', async () => {
  const type = pods.define();
  const sum = async (series) => (await metric(a.peerUrl, series)) + (await metric(b.peerUrl, series));
  const keys = range(200).map((index) => `many${index}`);
  await until('both pods to host the type', async () => {
    const before = (await metric(a.peerUrl, 'shardset_sidecar_calls_total')) ?? 0;
    await Promise.all(keys.map((key) => type.a.ask(key, 0)));
    return (await metric(a.peerUrl, 'shardset_sidecar_calls_total')) === before + 1;
  });
  await expect.poll(async () => (await sum('shardset_sidecar_delivered_calls_total')) % keys.length).toBe(0);
  for (const pod of [a, b])
    await expect.poll(() => metric(pod.peerUrl, 'shardset_sidecar_load')).toBeGreaterThan(0);
});

test("one sender's messages keep their order, whatever their size and options, and through handoffs", async () => {
  const seen = [];
  const type = pods.define({ receive: (_entity, { number }) => seen.push(number) });
  const [key] = await pods.keysOn(a, 1);
  const asks = [];
  const askSome = () =>
    range(20).map(() => {
      const number = asks.length;
      const options = [{}, { idempotencyKey: `${number}` }, { signal: new AbortController().signal }][
        number % 3
      ];
      return asks[
        asks.push(type.a.ask(key, { number, text: number % 17 === 0 ? 'x'.repeat(70_000) : '' }, options)) - 1
      ];
    });
  for (const pod of [a, b]) {
    let isDrained = false;
    const drained = pod.client.drain().then(() => (isDrained = true));
    while (!isDrained) await askSome()[5];
    await drained;
    await Promise.all([...askSome(), pods.undrain(pod)]);
  }
  await Promise.all(asks);
  expect(seen).toEqual(range(asks.length));
});

test('a second definition in the pod, which only asks, reaches the entity that the app serves', async () => {
  const [type, [key]] = [pods.define(), await pods.keysOn(a, 1)];
  const script = new Entities(pods.newClient(a), {
    type: type.type,
    initial: () => 0,
    receive: () => 'a second owner',
  });
  for (let count = 1; count <= 100; count++)
    expect(await [script, type.a][count % 2].ask(key, 1)).toBe(count);
});

test('in an ordered set, a message waits for the plain call that has its key', async () => {
  const ordered = await EntityPods.start(await context.newSet(), { routing: { ordered: true } }, ['a']);
  const [type, arrived] = [ordered.define(), gate()];
  ordered.a.plain = (_request, response) => arrived.open(response);
  const plain = ordered.a.client.send('k', '/');
  const response = await arrived;
  const reply = type.a.ask('k', 1);
  await expect.poll(() => metric(ordered.a.peerUrl, 'shardset_sidecar_queued_calls')).toBe(1);
  response.end();
  await plain;
  expect(await reply).toBe(1);
});

describe.each(['a', 'b'])('an entity in memory, asked from %s', (from) => {
  test('runs once for an idempotency key, however the repeat arrives', async () => {
    const [type, [key]] = [pods.define(), await pods.keysOn(a, 1)];
    const ask = (message) => outcomeOf(type[from].ask(key, message, { idempotencyKey: type.type }));
    const routed = () => b.client.send(key, type.a.path, { json: 5, idempotencyKey: type.type });
    expect({
      together: await Promise.all([ask(5), ask(5)]),
      routed: (await routed()).json(),
      changed: await ask(6),
      count: await type.a.ask(key, 0),
    }).toEqual({ together: [5, 5], routed: 5, changed: 'idempotency_mismatch', count: 5 });
  });

  test('never reads a message whose signal fired while it was queued', async () => {
    const [type, [key, other]] = [pods.define(), await pods.keysOn(a, 2)];
    await type[from].ask(key, 0);
    const blocked = await block(type[from === 'a' ? 'b' : 'a'], key);
    const leaving = new AbortController();
    const left = type[from].ask(key, 100, { signal: leaving.signal });
    // Sent with it, so it has arrived by now.
    await type[from].ask(other, 0);
    const cancelled =
      from === 'b' && once(a.server.server, 'request').then(([, response]) => once(response, 'finish'));
    leaving.abort(new Error('gone'));
    await expect(left).rejects.toThrow('gone');
    await cancelled;
    blocked.proceed.open();
    expect(await type[from].ask(key, 1)).toBe(1);
  });

  test('takes a burst of any size while it keeps up, and no more than a mailbox when it does not', async () => {
    const [type, [key]] = [pods.define(), await pods.keysOn(a, 1)];
    expect((await Promise.all(range(3000).map(() => type[from].ask(key, 1)))).at(-1)).toBe(3000);
    const blocked = await block(type[from], key);
    const outcomes = range(1100).map(() => outcomeOf(type[from].ask(key, 1)));
    expect(await outcomes.at(-1)).toBe('overloaded');
    blocked.proceed.open();
    expect((await Promise.all(outcomes)).filter((outcome) => outcome !== 'overloaded')).toHaveLength(1024);
  });

  test('is started afresh when a handler outlasts timeoutMs', async () => {
    const [type, [key]] = [pods.define({ timeoutMs: 1000 }), await pods.keysOn(a, 1)];
    const outcomes = await Promise.all(
      [pods.running(never), 1].map((message) => outcomeOf(type[from].ask(key, message))),
    );
    expect(outcomes).toEqual(['outcome_unknown', 1]);
    expect(a.errors.at(-1).message).toContain('within 1000 ms');
  });
});

test('a handler that never settles costs only its own key, in a handoff and when the shard is back', async () => {
  const small = await EntityPods.start(
    await context.newSet(),
    { shards: 1, handoff: { timeoutSeconds: 3 } },
    ['a'],
  );
  const [stops, started] = [{}, gate()];
  const type = small.define({
    timeoutMs: 3_600_000,
    stop: ({ key }, reason) => void (stops[key] ??= reason),
  });
  await type.a.ask('healthy', 1);
  holdNoHandlers(small.a.client);
  const stuck = outcomeOf(
    type.a.ask(
      'stuck',
      small.running(() => {
        started.open();
        return never();
      }),
    ),
  );
  await started;
  await small.a.client.drain();
  expect({ stuck: await stuck, stops }).toEqual({
    stuck: 'outcome_unknown',
    stops: { healthy: 'released', stuck: 'crashed' },
  });
  await small.undrain(small.a);
  expect(await Promise.all(['healthy', 'stuck'].map((key) => type.a.ask(key, 1)))).toEqual([1, 1]);
});

test('after a loss, no stuck hook or shard handler keeps another key or handler from starting', async () => {
  const small = await EntityPods.start(await context.newSet(), { shards: 1 }, ['a']);
  const [started, story] = [gate(), []];
  let healthyRuns = 0;
  small.a.client.onShard(never);
  small.a.client.onShard(() => void healthyRuns++);
  const type = small.define({
    timeoutMs: 3_600_000,
    stop: ({ key }) => (key === 'stuck stop' ? never() : undefined),
  });
  await type.a.ask('stuck stop', 1);
  const stuck = outcomeOf(
    type.a.ask(
      'stuck',
      small.running(() => {
        started.open();
        return never();
      }),
    ),
  );
  await started;
  await small.a.sidecar.end();
  await small.a.startSidecar();
  await small.set.converged();
  await Promise.all(
    ['stuck', 'stuck stop', 'healthy'].map((key) => type.a.ask(key, 1).then(() => story.push(key))),
  );
  expect({ stuck: await stuck, answered: story.toSorted(), healthyRuns }).toEqual({
    stuck: 'outcome_unknown',
    answered: ['healthy', 'stuck', 'stuck stop'],
    healthyRuns: 2,
  });
  // Otherwise closing the client would wait for the stuck shard handler.
  await small.a.sidecar.end();
});

describe('with two clients in one app', () => {
  test('a handoff waits for both, and for no plain stream once either has answered', async () => {
    const small = await EntityPods.start(await context.newSet(), { shards: 1 }, ['a']);
    const [pod, flushing, proceed, flushed] = [small.a, gate(), gate(), gate()];
    const [idle, started] = [pod.client, [gate(), gate()]];
    const busy = small.newClient(pod);
    idle.onShard(() => started[0].open());
    busy.onShard(async (shard, signal) => {
      started[1].open();
      await once(signal, 'abort');
      flushing.open();
      await proceed;
      flushed.open(await outcomeOf(busy.token({ shard }).then(() => 'stamped')));
    });
    const watching = new AbortController();
    await Promise.all([...started, serverSentEvents(`${pod.url}/v1/events`, watching.signal).next()]);
    const drained = idle.drain();
    await flushing;
    // As the idle client has done by now, or is about to.
    expect((await call(`${pod.url}/v1/shards/0/released`, {})).status).toBe(200);
    proceed.open();
    expect(await flushed).toBe('stamped');
    await drained;
    watching.abort();
  });

  test("an entity of one asks the other's during a drain", async () => {
    const [cart, profile] = [pods.define(), pods.define({}, (pod) => pods.newClient(pod))];
    const [[key], started, proceed] = [await pods.keysOn(a, 1), gate(), gate()];
    await profile.a.ask(key, 41);
    holdNoHandlers(a.client);
    const reply = cart.a.ask(
      key,
      pods.running(async () => {
        started.open();
        await proceed;
        return profile.a.ask(key, 1);
      }),
    );
    await started;
    const { drained } = await pods.beginDrain(a);
    proceed.open();
    expect(await reply).toBe(42);
    await drained;
    await pods.undrain(a);
  });
});

test('a call to a member reaches its app only while it has a shard', async () => {
  b.plain = ({ headers }, response) => response.end(headers['shardset-member']);
  const outcome = async (pod) => {
    const { body } = await call(`${a.url}/v1/member/${pod}/`, '');
    return body.code ?? body;
  };
  expect({ member: await outcome('b'), stranger: await outcome('c') }).toEqual({
    member: 'true',
    stranger: 'unavailable',
  });
  await b.client.drain();
  expect(await outcome('b')).toBe('unavailable');
  await pods.undrain(b);
});
