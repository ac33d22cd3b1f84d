// A handoff waits for shard handlers and stop hooks, so what they ask of their own shard must not wait for the handoff.
import { once } from 'node:events';
import { beforeAll, describe, expect, test } from 'vitest';
import { DurableShards } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { EntityPods, gate } from '../support/entity-pods.js';
import { startPostgres } from '../support/postgres.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
let store;

beforeAll(async () => {
  store = new FencedStore({ url: await (await startPostgres(context.scope)).newUrl() });
  context.scope.defer(() => store.close());
});

describe.each([
  ['in any order', false],
  ['ordered', true],
])('in a set whose calls are %s', (_kind, ordered) => {
  let pods, a, b;

  beforeAll(async () => {
    pods = await EntityPods.start(await context.sharedSet(), { routing: { ordered } }, ['a', 'b', 'c']);
    ({ a, b } = pods);
  });

  function defineTallies() {
    const type = `tallies${a.endpoints.length}`;
    const hosted = pods.all.map((pod) => {
      const shards = new DurableShards(pod.client, {
        type,
        store,
        open: (shard, rows) => ({ shard, rows }),
        receive({ shard, rows }, add, { key }) {
          rows.set(key, (rows.get(key) ?? 0) + add);
          shard.put(key, rows.get(key));
          return rows.get(key);
        },
      });
      pod.endpoints.push(shards);
      return [pod.name, shards];
    });
    return Object.fromEntries(hosted);
  }

  const COUNTERS = [
    ['an entity', () => pods.define({ store })],
    ['a durable shard', defineTallies],
  ];

  /** Runs `work` once, in the handler for the key's shard. `result` is what it resolves to. */
  async function inShardHandler(client, key, work) {
    const [{ shard }, started, result] = [await client.locate(key), gate(), gate()];
    let hasRun = false;
    client.onShard(async (each, signal) => {
      if (each !== shard || hasRun) return;
      hasRun = true;
      started.open();
      result.open(work(signal));
      await result;
    });
    await started;
    return { result };
  }

  async function drain(...leaving) {
    await Promise.all(leaving.map(({ client }) => client.drain()));
    await pods.undrain(...leaving);
  }

  test.each(COUNTERS)(
    'a shard handler that asks %s of its shard without pause holds up no drain',
    async (_what, define) => {
      const [counters, [key]] = [define(), await pods.keysOn(a, 1)];
      let sent = 0;
      const { result } = await inShardHandler(a.client, key, async (signal) => {
        const loop = async () => {
          while (!signal.aborted) await counters.a.ask(key, 1).then(() => sent++);
        };
        await Promise.all([loop(), loop(), loop()]);
        return counters.a.ask(key, 0);
      });
      await expect.poll(() => sent).toBeGreaterThan(20);
      await drain(a);
      expect({ flushed: await result, stored: await counters.b.ask(key, 0) }).toEqual({
        flushed: sent,
        stored: sent,
      });
    },
  );

  test.each(COUNTERS)("a flush can ask %s that the app's other client hosts", async (_what, define) => {
    const [counters, [key], other] = [define(), await pods.keysOn(a, 1), pods.newClient(a)];
    await counters.b.ask(key, 1);
    const { result } = await inShardHandler(other, key, async (signal) => {
      await once(signal, 'abort');
      await other.token({ key });
      return counters.a.ask(key, 1);
    });
    await drain(a);
    expect(await result).toBe(2);
    await other.close();
  });

  test.each(COUNTERS)("a stop hook can ask %s that the app's other client hosts", async (_what, define) => {
    const [counters, [key], other, reply] = [define(), await pods.keysOn(a, 1), pods.newClient(a), gate()];
    await counters.b.ask(key, 1);
    const stop = async () => reply.open(await counters.a.ask(key, 1));
    await pods.define({ stop }, (pod) => (pod === a ? other : pod.client)).b.ask(key, 1);
    await drain(a);
    expect(await reply).toBe(2);
    await other.close();
  });

  test("what a flush's message tells is handled before the shard leaves", async () => {
    const [counters, [key]] = [pods.define({ store }), await pods.keysOn(a, 1)];
    const telling = pods.running((entity) => entity.tell(5));
    await inShardHandler(a.client, key, (signal) =>
      once(signal, 'abort').then(() => counters.a.ask(key, telling)),
    );
    await drain(a);
    expect(await counters.b.ask(key, 0)).toBe(5);
  });

  test("the flushes of two leaving pods can ask each other's entities", async () => {
    const [counters, keys] = [pods.define({ store }), [await pods.set.keyOn(a), await pods.set.keyOn(b)]];
    const flushing = [gate(), gate()];
    const flushes = [a, b].map((pod, index) =>
      inShardHandler(pod.client, keys[index], async (signal) => {
        await once(signal, 'abort');
        flushing[index].open();
        await Promise.all(flushing);
        return counters[pod.name].ask(keys[1 - index], 1);
      }),
    );
    const results = (await Promise.all(flushes)).map(({ result }) => result);
    await drain(a, b);
    expect(await Promise.all(results)).toEqual([1, 1]);
  });
});
