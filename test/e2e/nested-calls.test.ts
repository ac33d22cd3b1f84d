import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { MAX_CHAIN_LINKS } from '../../core/limits.js';
import { EntityPods, gate, outcomeOf } from '../support/entity-pods.js';
import { call } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();

describe.each([
  ['in any order', false],
  ['ordered', true],
])('in a set whose calls are %s', (_kind, ordered) => {
  let pods, a, b;
  const running = (action) => pods.running(action);
  /** A message that asks each [type, key] in turn through the next, and adds 1 to the last. */
  const via = ([[type, key], ...rest]) =>
    running((_entity, pod) => type[pod.name].ask(key, rest.length > 0 ? via(rest) : 1));

  /** Asks, and lets the handler go on to `then` only once `pod` is draining. */
  function heldAsk(entities, key, then) {
    const [started, proceed] = [gate(), gate()];
    const message = running(async (entity, pod) => {
      started.open();
      await proceed;
      return then(entity, pod);
    });
    return { started, proceed, reply: entities.ask(key, message) };
  }

  async function throughDrain(pod, ...asks) {
    await Promise.all(asks.map(({ started }) => started));
    const { drained } = await pods.beginDrain(pod);
    for (const { proceed } of asks) proceed.open();
    const replies = await Promise.all(asks.map(({ reply }) => reply));
    await drained;
    await pods.undrain(pod);
    return replies;
  }

  beforeAll(async () => {
    pods = await EntityPods.start(await context.sharedSet(), { routing: { ordered } });
    ({ a, b } = pods);
  });

  test.each([{}, { direct: true }])('z asks x and x asks y, all in one batch (%o)', async (options) => {
    const type = pods.define(options);
    const [[z], [x, y]] = [await pods.keysOn(a, 1), await pods.keysOn(b, 2)];
    await type.a.ask(x, 0);
    const [yAnswered, order] = [gate(), []];
    const slow = type.a.ask(
      x,
      running(async () => {
        await yAnswered;
        return order.push('x');
      }),
    );
    await type.a.ask(
      y,
      running(() => order.push('y')),
    );
    yAnswered.open();
    await slow;
    expect(order).toEqual(['y', 'x']);
    const replies = await Promise.all([
      type.b.ask(
        z,
        via([
          [type, x],
          [type, y],
        ]),
      ),
      type.a.ask(y, via([[type, await pods.set.keyOn(b, 'leaf')]])),
    ]);
    expect(replies).toEqual([1, 1]);
  });

  test.each(['a', 'b'])(
    'cart asks profile under the same key during a drain, when asked from %s',
    async (from) => {
      const [cart, profile, [key]] = [pods.define(), pods.define(), await pods.keysOn(a, 1)];
      await profile.a.ask(key, 41);
      expect(
        await throughDrain(
          a,
          heldAsk(cart[from], key, () => profile.a.ask(key, 1)),
        ),
      ).toEqual([42]);
    },
  );

  test('calls that cross between two releasing shards, and that come back through another pod, finish', async () => {
    const [cart, profile] = [pods.define(), pods.define()];
    const [[one, two], [far]] = [await pods.keysOn(a, 2), await pods.keysOn(b, 1)];
    const replies = await throughDrain(
      a,
      heldAsk(cart.a, one, () => profile.a.ask(two, 1)),
      heldAsk(cart.b, two, () => cart.a.ask(far, via([[profile, one]]))),
    );
    expect(replies).toEqual([1, 1]);
  });

  test("a call in flight that is queued behind a stranger's gets that one admitted", async () => {
    const [cart, shared, profile] = [pods.define(), pods.define(), pods.define()];
    const [[key], [far]] = [await pods.keysOn(a, 1), await pods.keysOn(b, 1)];
    const replies = await throughDrain(
      a,
      heldAsk(shared.b, far, () => profile.b.ask(key, 1)),
      heldAsk(cart.a, key, () => shared.a.ask(far, 5)),
    );
    expect(replies).toEqual([1, 5]);
  });

  test('a stop hook can ask an entity of the shard that is leaving', async () => {
    const [profile, [key], replies] = [pods.define(), await pods.keysOn(a, 1), []];
    const cart = pods.define({ stop: async () => void replies.push(await profile.a.ask(key, 1)) });
    await cart.a.ask(key, 1);
    await a.client.drain();
    await pods.undrain(a);
    expect(replies).toEqual([1]);
  });

  test('an entity calls a plain route, and a plain handler asks an entity, during a drain', async () => {
    const [cart, profile, [one, two]] = [pods.define(), pods.define(), await pods.keysOn(a, 2)];
    const plain = { started: gate(), proceed: gate() };
    a.plain = async ({ url }, response) => {
      if (url === '/audit') return response.end('"audited"');
      plain.started.open();
      await plain.proceed;
      response.end(`${await profile.a.ask(two, 7)}`);
    };
    plain.reply = b.client.send(two, '/ask').then((answer) => answer.json());
    const other = await pods.set.keyOn(a, 'audit');
    const audit = heldAsk(cart.a, one, async () => (await a.client.send(other, '/audit')).json());
    expect(await throughDrain(a, audit, plain)).toEqual(['audited', 7]);
  });

  test('a routed message whose caller has left can still call its own shard during a drain', async () => {
    const [cart, [key], caller] = [pods.define(), await pods.keysOn(a, 1), new AbortController()];
    const { shard } = await a.client.locate(key);
    let neighbour = 'n';
    while ((await a.client.locate(neighbour)).shard !== shard) neighbour += 'n';
    const [started, hungUp, proceed, nested] = [gate(), gate(), gate(), gate()];
    a.plain = (_request, response) => response.end('"audited"');
    a.endpoints.unshift({
      handle: ({ url }, response) => void (url === cart.a.path && response.on('close', hungUp.open)),
    });
    const json = running(async () => {
      started.open();
      await proceed;
      nested.open(a.client.send(neighbour, '/audit').then((answer) => answer.json()));
      await nested;
    });
    const sent = outcomeOf(b.client.send(key, cart.b.path, { json, signal: caller.signal }));
    await started;
    const { drained } = await pods.beginDrain(a);
    caller.abort();
    // An ordered call keeps its turn until the app has answered, so its app sees no hang-up.
    await Promise.all([sent, ordered || hungUp]);
    proceed.open();
    expect(await nested).toBe('audited');
    await drained;
    await pods.undrain(a);
  });

  test('nested calls that never stop coming hold up no drain, and none fails', async () => {
    const [front, back] = [pods.define(), pods.define()];
    const [[leaving], fronts] = [
      await pods.keysOn(a, 1),
      await Promise.all([...'pqrstuvw'].map((prefix) => pods.set.keyOn(b, prefix))),
    ];
    const { shard } = await a.client.locate(leaving);
    const backs = [];
    for (let index = 0; backs.length < fronts.length; index++)
      if ((await a.client.locate(`back${index}`)).shard === shard) backs.push(`back${index}`);
    let [isDrained, calls] = [false, 0];
    const slowly = running(() => sleep(30).then(() => calls++));
    const callers = fronts.map(async (key, index) => {
      const message = running(() => back.b.ask(backs[index], slowly));
      while (!isDrained) await front.b.ask(key, message);
    });
    await expect.poll(() => calls).toBeGreaterThan(40);
    await a.client.drain();
    isDrained = true;
    await Promise.all(callers);
    await pods.undrain(a);
  });

  test('a cycle fails with call_cycle, and its entities go on as they were', async () => {
    const type = pods.define();
    const [[one, two], [far]] = [await pods.keysOn(a, 2), await pods.keysOn(b, 1)];
    await type.a.ask(one, 5);
    const outcomes = {
      self: await outcomeOf(type.b.ask(one, via([[type, one]]))),
      local: await outcomeOf(
        type.a.ask(
          one,
          via([
            [type, two],
            [type, one],
          ]),
        ),
      ),
      remote: await outcomeOf(
        type.a.ask(
          one,
          via([
            [type, far],
            [type, two],
            [type, one],
          ]),
        ),
      ),
      count: await type.a.ask(one, 0),
    };
    expect(outcomes).toEqual({ self: 'call_cycle', local: 'call_cycle', remote: 'call_cycle', count: 5 });
  });

  test('two calls that each wait for the other entity end with call_cycle', async () => {
    const type = pods.define();
    const [[near], [far]] = [await pods.keysOn(a, 1), await pods.keysOn(b, 1)];
    const asks = [
      heldAsk(type.a, near, () => type.a.ask(far, 1)),
      heldAsk(type.b, far, () => type.b.ask(near, 1)),
    ];
    await Promise.all(asks.map(({ started }) => started));
    for (const { proceed } of asks) proceed.open();
    const outcomes = await Promise.all(asks.map(({ reply }) => outcomeOf(reply)));
    expect(outcomes).toContain('call_cycle');
    expect(outcomes.filter((outcome) => outcome !== 'call_cycle' && outcome !== 1)).toEqual([]);
  });

  test('messages that their handlers do not wait for form no chain', async () => {
    const type = pods.define();
    const keys = [...(await pods.keysOn(a, 1)), ...(await pods.keysOn(b, 1))];
    const [ended, failures] = [gate(), []];
    let hops = 0;
    const relay = running((_entity, pod) => {
      if (++hops === 3 * MAX_CHAIN_LINKS) return ended.open();
      type[pod.name].ask(keys[hops % 2], relay).catch((error) => {
        failures.push(error.code);
        return ended.open();
      });
    });
    await type.a.ask(keys[0], relay);
    await ended;
    expect(failures).toEqual([]);
  });

  test('entities that forward for ever are stopped at the stated depth', async () => {
    const type = pods.define();
    let depth = 0;
    const forward = running((_entity, pod) => type[pod.name].ask(`deep${++depth}`, forward));
    expect(await outcomeOf(type.a.ask('deep0', forward))).toBe('call_cycle');
    expect(depth).toBe(MAX_CHAIN_LINKS);
  });

  describe('a plain app that copies the header', () => {
    let hops;
    const hold = {};
    /** Passes /KEY/REST on to KEY's owner as /REST. /loop is passed on as it is, and /hold waits first. */
    function forwardAll() {
      hops = 0;
      Object.assign(hold, { started: gate(), proceed: gate() });
      for (const pod of [a, b]) {
        pod.plain = async ({ url, headers }, response) => {
          hops++;
          if (url.startsWith('/hold')) {
            hold.started.open();
            await hold.proceed;
          }
          const path = url === '/loop' ? `/loop${hops}/loop` : url.replace(/^\/hold/, '');
          if (path === '/end') return response.end('ended');
          const { status, body } = await call(`${pod.url}/v1/route${path}`, '', {
            headers: { 'shardset-chain': headers['shardset-chain'] },
          });
          response.writeHead(status).end(body.code ?? body);
        };
      }
    }
    const route = async (path) => (await call(`${b.url}/v1/route${path}`, '')).body;

    test('reaches the releasing shards through another pod', async () => {
      forwardAll();
      const [[one, two], [far]] = [await pods.keysOn(a, 2), await pods.keysOn(b, 1)];
      hold.reply = route(`/${one}/hold/${far}/${two}/end`);
      expect(await throughDrain(a, hold)).toEqual(['ended']);
    });

    test('has a forwarding loop ended at the stated depth', async () => {
      forwardAll();
      expect(await route('/start/loop')).toBe('call_cycle');
      expect(hops).toBe(MAX_CHAIN_LINKS);
    });

    test('gets call_cycle at once when it comes back to the same key and path', async () => {
      const [[near], [far]] = [await pods.keysOn(a, 1), await pods.keysOn(b, 1)];
      let calls = 0;
      for (const pod of [a, b]) {
        pod.plain = async ({ headers }, response) => {
          const url = `${pod.url}/v1/route/${pod === a ? far : near}/bounce?${++calls}`;
          const { body } = await call(url, '', { headers: { 'shardset-chain': headers['shardset-chain'] } });
          response.end(body.code ?? body);
        };
      }
      expect({ answer: await route(`/${near}/bounce`), calls }).toEqual({ answer: 'call_cycle', calls: 2 });
    });

    test('can call another path of its own key, unless the key takes one call at a time', async () => {
      forwardAll();
      const [[near], [far]] = [await pods.keysOn(a, 1), await pods.keysOn(b, 1)];
      expect(await route(`/${near}/${far}/${near}/end`)).toBe(ordered ? 'call_cycle' : 'ended');
    });

    test('is told when it has made the header up', async () => {
      const { body } = await call(`${a.url}/v1/route/k/`, '', { headers: { 'shardset-chain': 'mine' } });
      expect(body).toMatchObject({ code: 'bad_request', detail: expect.stringContaining('Shardset-Chain') });
    });

    test('does not wait for its own Idempotency-Key', async () => {
      const [key] = await pods.keysOn(a, 1);
      const send = (headers) =>
        call(`${a.url}/v1/route/${key}/`, '', { headers: { 'idempotency-key': 'i', ...headers } });
      a.plain = async ({ headers }, response) =>
        response.end((await send({ 'shardset-chain': headers['shardset-chain'] })).body.code);
      expect((await send()).body).toBe('call_cycle');
    });
  });
});
