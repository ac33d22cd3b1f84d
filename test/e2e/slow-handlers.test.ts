import { beforeAll, expect, test } from 'vitest';
import { DurableShards } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { whenAborted } from '../../runtime/waiting.js';
import { EntityPods, gate, never, outcomeOf } from '../support/entity-pods.js';
import { call, metric } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';
import { startPostgres } from '../support/postgres.js';

const context = useManySets();
let pods, a, b, store;
const holdsIn = (pod) => metric(pod.peerUrl, 'shardset_sidecar_holds');
const whereIs = (type, key) =>
  type.b.ask(
    key,
    pods.running((_entity, pod) => pod.name),
  );

/** On `a`. A message is the number of a function that gets the call. */
function defineDurable(type) {
  const actions = [];
  const [shards] = pods.all.map((pod) => {
    const receive = (_state, index, durableCall) => actions[index](durableCall);
    const created = new DurableShards(pod.client, { type, store, open: () => ({}), receive });
    pod.endpoints.push(created);
    return created;
  });
  return { shards, running: (action) => actions.push(action) - 1 };
}

async function neighbourOf(key) {
  const { shard } = await a.client.locate(key);
  for (let index = 0; ; index++) if ((await a.client.locate(`n${index}`)).shard === shard) return `n${index}`;
}

/** Senders on both pods count up, each its own key, with a few messages under way. Every reply must be the next. */
function countUp(type, keys) {
  let isStopped = false;
  const counts = keys.map(() => 0);
  const loops = keys.map(async (key, index) => {
    const sender = index % 2 === 0 ? type.a : type.b;
    while (!isStopped) {
      const replies = await Promise.all([1, 2, 3].map(() => sender.ask(key, 1)));
      expect(replies).toEqual([1, 2, 3].map((step) => counts[index] + step));
      counts[index] += 3;
    }
  });
  return {
    async goesOn() {
      const before = [...counts];
      await expect.poll(() => counts.every((count, index) => count > before[index] + 12)).toBe(true);
    },
    stop() {
      isStopped = true;
      return Promise.all(loops);
    },
  };
}

beforeAll(async () => {
  store = new FencedStore({ url: await (await startPostgres(context.scope)).newUrl() });
  context.scope.defer(() => store.close());
  pods = await EntityPods.start(await context.sharedSet(), { shards: 8 });
  ({ a, b } = pods);
});

test('a slow handler keeps its shard in service, whether it came in a batch, locally, as an alarm or to a durable shard', async () => {
  const [type, durable, finish] = [pods.define(), defineDurable('slow'), gate()];
  const keys = await pods.keysOn(a, 4);
  const ended = [];
  const work = async () => ended.push(await finish);
  const slow = pods.running(work);
  for (const key of keys) await type.b.ask(key, 0);
  await expect.poll(() => durable.shards.isLocal(keys[3])).toBe(true);
  const replies = Promise.all([
    type.b.ask(keys[0], slow),
    type.a.ask(keys[1], slow),
    type.a.ask(
      keys[2],
      pods.running((entity) => entity.schedule('slow', { afterMs: 0 }, slow)),
    ),
    durable.shards.ask(keys[3], durable.running(work)),
  ]);
  await expect.poll(() => holdsIn(a)).toBe(4);

  const { drained } = await pods.beginDrain(a);
  for (const key of keys) expect(await whereIs(type, await neighbourOf(key))).toBe('a');
  finish.open('done');
  await Promise.all([replies, drained]);
  expect({ ended, errors: a.errors }).toEqual({ ended: keys.map(() => 'done'), errors: [] });
  await pods.undrain(a);
});

test('a wait, a handler past its timeout and a flow of short messages keep no shard from moving', async () => {
  const [type, durable] = [pods.define({ store, timeoutMs: 3000 }), defineDurable('waits')];
  const [key] = await pods.keysOn(a, 1);
  const [leaving, waiting] = [new AbortController(), gate()];
  const poll = durable.running(({ signal }) => {
    waiting.open();
    return whenAborted(signal);
  });
  const waited = outcomeOf(durable.shards.wait(key, poll, leaving.signal));
  await waiting;
  const stuck = outcomeOf(type.a.ask(key, pods.running(never)));
  await expect.poll(() => holdsIn(a)).toBe(1);
  expect(await stuck).toBe('outcome_unknown');
  await expect.poll(() => holdsIn(a)).toBe(0);

  const flow = countUp(type, await pods.keysOn(a, 4));
  await flow.goesOn();
  await a.client.drain();
  await flow.goesOn();
  await flow.stop();
  leaving.abort('left');
  await waited;
  await pods.undrain(a);
});

test('messages flow in order while their shards wait to move, when that is called off, and when it happens', async () => {
  const [type, finish] = [pods.define({ store }), gate()];
  const keys = await pods.keysOn(a, 4);
  for (const key of keys) await a.client.holdInBackground(key, () => finish);
  const flow = countUp(type, keys);
  await flow.goesOn();

  const first = await pods.beginDrain(a);
  await expect.poll(() => b.client.hosting.owners.podOf(keys[1])).toBeUndefined();
  await flow.goesOn();
  await call(`${a.url}/v1/drain`, undefined, { method: 'DELETE' });
  await expect.poll(() => b.client.hosting.owners.podOf(keys[1])).toBe('a');
  await flow.goesOn();
  expect(await holdsIn(a)).toBe(4);

  const { drained } = await pods.beginDrain(a);
  finish.open();
  await Promise.all([first.drained, drained]);
  await flow.goesOn();
  await flow.stop();
  await pods.undrain(a);
});

test(
  'a manual move waits for slow handlers that follow each other, and cuts none',
  { tags: ['long'] },
  async () => {
    const small = await EntityPods.start(await context.newSet(), {
      shards: 2,
      handoff: { timeoutSeconds: 2 },
    });
    const [type, [key]] = [small.define(), await small.keysOn(small.a, 1)];
    // Each outlasts the handoff's time, which is what is tested.
    const slow = small.running((_entity, pod) => new Promise((done) => setTimeout(done, 4000, pod.name)));
    await type.b.ask(key, 0);
    const replies = Promise.all([type.b.ask(key, slow), type.b.ask(key, slow)]);
    await expect.poll(() => holdsIn(small.a)).toBe(1);
    const { shard } = await small.a.client.locate(key);
    await small.set.edit({ maintenance: { moves: [{ shard, pod: 'b' }] } });
    expect(await replies).toEqual(['a', 'a']);
    await expect.poll(async () => (await small.a.client.locate(key)).owner?.pod).toBe('b');
  },
);
