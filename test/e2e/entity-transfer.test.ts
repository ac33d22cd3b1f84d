import { text } from 'node:stream/consumers';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { afterEach, beforeAll, describe, expect, test, vi } from 'vitest';
import { richCodec } from '../../client/codec/index.js';
import { Entities, EntityError } from '../../client/index.js';
import { EntityPods, gate, holdNoHandlers, never, outcomeOf } from '../support/entity-pods.js';
import { call, until } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const LABEL = 'application/vnd.shardset.entities.v1';
const HANDOFF = { timeoutSeconds: 600, transfer: {} };
const KEYS = Array.from({ length: 20 }, (_, index) => `k${index}`);
const context = useManySets();
/** The set has one shard, which `owner` holds. */
let pods, owner, next;
const running = (action) => pods.running(action);
const stateOf = (type, key) =>
  type[owner.name].ask(
    key,
    running(({ state }) => state),
  );
const errorsOf = (pod) => pod.errors.splice(0).map(({ message }) => message);

const resultsOf = async (pod) =>
  (await call(`${pod.peerUrl}/metrics`)).body.match(/^shardset_sidecar_shard_starts_total.*/gm) ?? [];

/** Resolves to how the shard has started. */
async function move() {
  const before = await resultsOf(next);
  await call(`${next.url}/v1/drain`, undefined, { method: 'DELETE' });
  await owner.client.drain();
  await until('the shard to arrive', async () => (await next.heldShards()).length === 1);
  [owner, next] = [next, owner];
  const counted = (await resultsOf(owner)).filter((line) => !before.includes(line));
  return counted.map((line) => /result="(\w+)"/.exec(line)[1]).join();
}

/** A call to the pod's SDK, as its sidecar makes them. */
function transferCall(entities, method, epoch, body, headers = {}) {
  const own = {
    'shardset-transfer': 'true',
    'shardset-shard': '0',
    'shardset-epoch': `${epoch}`,
    'content-type': LABEL,
  };
  return entities.fetch(
    new Request('http://localhost/any', { method, body, headers: { ...own, ...headers } }),
  );
}

/** Takes the sidecar's PUT in the SDK's place. `answer` gets its epoch and its body, and gives the status. */
function interceptPut(pod, answer) {
  pod.endpoints.unshift({
    handle(request, response) {
      if (request.method !== 'PUT') return false;
      void text(request).then(async (body) =>
        response.writeHead(await answer(Number(request.headers['shardset-epoch']), body)).end(),
      );
      return true;
    },
  });
}

beforeAll(async () => {
  pods = await EntityPods.start(await context.sharedSet(), { shards: 1, handoff: HANDOFF });
  [owner, next] = (await pods.a.heldShards()).length === 1 ? pods.all : pods.all.reverse();
});

afterEach(() => pods.all.forEach((pod) => [pod.endpoints, pod.errors].forEach((list) => list.splice(0))));

test('state moves as its stop hook left it, for every type and client, and starts with its next message', async () => {
  const starts = vi.fn();
  const plain = pods.define({ start: starts, stop: ({ state }) => void (state.count *= 10) });
  const rich = pods.define({ codec: richCodec, initial: () => ({ seen: new Set() }) }, (pod) =>
    pods.newClient(pod),
  );
  const seeing = (name) => running(({ state }) => [...state.seen.add(name)]);
  const key = 'a\n"🙂\0';
  await Promise.all([plain.a.ask(key, 4), plain.a.ask('gone', 4), rich.a.ask(key, seeing('x'))]);
  await plain.a.ask(
    'gone',
    running((entity) => entity.delete()),
  );
  await move();
  // It moves on with no message in between.
  await move();
  expect(starts).toHaveBeenCalledTimes(2);
  expect(
    await Promise.all([plain.a.ask(key, 1), plain.a.ask('gone', 0), rich.b.ask(key, seeing('y'))]),
  ).toEqual([41, 0, ['x', 'y']]);
  expect(pods.all.flatMap(errorsOf)).toEqual([]);
});

test('an entity whose state cannot be written or read starts cold alone, and is reported', async () => {
  const decode = (json) => (json.includes('13') ? JSON.parse('unreadable') : JSON.parse(json));
  const [type, coded] = [
    pods.define(),
    pods.define({ codec: { name: 'picky', encode: JSON.stringify, decode } }),
  ];
  const spoiling = running(({ state }) => void Object.assign(state, { count: 5, ids: new Map() }));
  await Promise.all([
    type.a.ask('bad', spoiling),
    type.a.ask('good', 5),
    coded.a.ask('bad', 13),
    coded.a.ask('good', 5),
  ]);
  expect(await move()).toBe('incomplete');
  const counts = [type, coded].flatMap((each) => ['bad', 'good'].map((key) => each.a.ask(key, 0)));
  expect(await Promise.all(counts)).toEqual([0, 5, 0, 5]);
  expect(errorsOf(next)).toEqual([
    expect.stringContaining(`${type.type} "bad" starts cold: state.ids is an instance of Map`),
  ]);
  expect(errorsOf(owner)).toEqual([expect.stringContaining(`${coded.type} "bad" starts cold`)]);
});

describe('a hook that never returns holds back no other entity, and its own moves as it was before:', () => {
  const allow = (timeoutSeconds) => pods.set.editEverywhere({ handoff: { timeoutSeconds } });
  const spoil = ({ state }) => {
    state.count = -1;
    return never();
  };
  const countsOf = (type) => Promise.all(KEYS.map((key) => type.a.ask(key, 0)));

  beforeAll(async () => {
    await allow(12);
    return () => allow(HANDOFF.timeoutSeconds);
  });

  test('a stop hook, a start hook or a handler', async () => {
    holdNoHandlers(owner.client);
    const [from, reached] = [owner, [gate(), gate(), gate()]];
    const hangs = (index) => (entity) => {
      if (from !== owner || entity.key !== 'k0') return false;
      reached[index].open();
      return spoil(entity);
    };
    let isMoved = false;
    const types = [
      pods.define({ rollback: false, stop: hangs(0) }),
      pods.define(),
      pods.define({ start: (entity) => isMoved && hangs(2)(entity), idleMs: 1 }),
    ];
    const keeping = running((entity) => {
      entity.schedule('keep', { afterMs: 3_600_000 }, 0);
      return entity.state.count++;
    });
    await Promise.all(types.flatMap((type) => KEYS.map((key) => type.a.ask(key, keeping))));
    await types[2].a.ask(
      'k0',
      running((entity) => entity.passivate()),
    );
    isMoved = true;
    const hung = [types[1].a.ask('k0', running(hangs(1))), types[2].a.ask('k0', 1)].map(outcomeOf);
    await Promise.all(reached.slice(1));
    expect(await move()).toBe('warm');
    expect(await Promise.all(hung)).toEqual(['outcome_unknown', 'outcome_unknown']);
    expect(await Promise.all(types.map(countsOf))).toEqual(types.map(() => KEYS.map(() => 1)));
    await Promise.all(
      types.flatMap((type) =>
        KEYS.map((key) =>
          type.a.ask(
            key,
            running((entity) => entity.delete()),
          ),
        ),
      ),
    );
  });

  test('unless there is no copy of that, which is then reported', async () => {
    holdNoHandlers(owner.client);
    const [type, reached] = [pods.define({ rollback: false }), gate()];
    await Promise.all(KEYS.map((key) => type.a.ask(key, 1)));
    const hung = outcomeOf(
      type.a.ask(
        'k0',
        running((entity) => {
          reached.open();
          return spoil(entity);
        }),
      ),
    );
    await reached;
    expect(await move()).toBe('incomplete');
    expect(await hung).toBe('outcome_unknown');
    expect(await countsOf(type)).toEqual(KEYS.map((key) => (key === 'k0' ? 0 : 1)));
    expect(errorsOf(next)).toContainEqual(expect.stringContaining('"k0" starts cold'));
  });
});

test('entities start, stop and move a few in each turn of the event loop', async () => {
  const keys = Array.from({ length: 300 }, (_, index) => `many${index}`);
  const stepsByTurn = [];
  let isCounting = false;
  // Each step takes 1 ms or more, so their number in a turn says how long that was, however slow the machine.
  const step = (value) => {
    if (!isCounting) {
      stepsByTurn.push(0);
      setImmediate(() => (isCounting = false));
    }
    isCounting = true;
    stepsByTurn[stepsByTurn.length - 1]++;
    for (const untilMs = performance.now() + 1; performance.now() < untilMs;);
    return value;
  };
  const codec = {
    name: 'slow',
    encode: (state) => step(JSON.stringify(state)),
    decode: (json) => step(JSON.parse(json)),
  };
  const type = pods.define({ codec, start: () => step(), stop: () => step() });
  await Promise.all(keys.map((key) => type.a.ask(key, 1)));
  expect(await move()).toBe('warm');
  const last = running((entity) => {
    entity.delete();
    return entity.state.count;
  });
  expect(await Promise.all(keys.map((key) => type.a.ask(key, last)))).toEqual(keys.map(() => 1));
  expect(Math.max(...stepsByTurn)).toBeLessThanOrEqual(25);
});

test('a repeat across a move gets the first outcome, though no sidecar has routed it', async () => {
  const type = pods.define();
  const refusing = vi.fn(() => Promise.reject(new EntityError('no', 'turned down')));
  const refused = running(refusing);
  const ask = (pod, idempotencyKey, message) =>
    outcomeOf(type[pod.name].ask('k', message, { idempotencyKey }));
  await ask(owner, undefined, 0);
  // The sidecar's own count would include the call by which a new type finds its host.
  const routedKeys = [];
  owner.endpoints.unshift({ handle: ({ headers }) => void routedKeys.push(headers['shardset-key']) });
  expect(await ask(owner, 'one', 1)).toBe(1);
  expect(await ask(owner, 'two', refused)).toBe('no');
  expect(routedKeys).not.toContain('k');
  await call(`${owner.url}/v1/route/k/`, '');
  expect(routedKeys).toContain('k');
  await move();
  const repeats = [ask(next, 'one', 1), ask(owner, 'two', refused), ask(owner, 'one', 2)];
  expect(await Promise.all(repeats)).toEqual([1, 'no', 'idempotency_mismatch']);
  expect(await stateOf(type, 'k')).toEqual({ count: 1 });
  expect(refusing.mock.calls.length).toBe(1);
});

test('alarms fire on the new owner with no message, from the state before a handler that gave way', async () => {
  const [type, hung, fired, from] = [pods.define({ idleMs: 1 }), gate(), gate(), owner];
  const asksOnly = vi.fn();
  new Entities(pods.newClient(next), { type: type.type, initial: () => ({}), receive: asksOnly });
  const firing = running(({ state, scheduledAt }, pod) => {
    state.count++;
    if (pod !== from) return fired.open([state.count, scheduledAt('later')]);
    hung.open();
    return never();
  });
  const laterMs = Date.now() + 3_600_000;
  const scheduling = (name, time) =>
    running((entity) => {
      entity.schedule(name, time, firing);
      entity.state.count += 10;
      return entity.state.count;
    });
  await type.a.ask('idle', scheduling('later', { at: laterMs }));
  await type.a.ask('k', scheduling('later', { at: laterMs }));
  await type.a.ask('k', scheduling('now', { afterMs: 0 }));
  await hung;
  await move();
  expect(await fired).toEqual([21, laterMs]);
  expect(await stateOf(type, 'idle')).toEqual({ count: 10 });
  expect(asksOnly.mock.calls).toEqual([]);
});

test('the idle time of an entity runs on through a move', async () => {
  const type = pods.define({ idleMs: 600_000 });
  await Promise.all([type.a.ask('old', 1), type.a.ask('young', 1)]);
  let ageMs;
  interceptPut(next, async (epoch, body) => {
    const aged = body.replace(
      /("key":"old".*"ageMs":)(\d+)/,
      (_all, start, age) => `${start}${600_000 + (ageMs = Number(age))}`,
    );
    return (await transferCall(type[next.name], 'PUT', epoch, aged)).status;
  });
  await move();
  expect(await type.a.ask('old', 0)).toBe(0);
  expect(await type.a.ask('young', 0)).toBe(1);
  expect(ageMs > 0).toBe(true);
});

describe('state is not used', () => {
  const withoutLine = (body, index) => body.split('\n').toSpliced(index, 1).join('\n');

  test.each([
    ['with no end marker', 400, (put, body) => put(withoutLine(body, -2))],
    ['with a line missing', 400, (put, body) => put(withoutLine(body, -3))],
    ['under an unknown label', 415, (put, body) => put(body, { 'content-type': `${LABEL}0` })],
    ['from a proxy', 404, (put, body) => put(body, { 'x-forwarded-for': '192.0.2.1' })],
    ['by a later grant', 200, (put, body, epoch) => put(body, { 'shardset-epoch': `${epoch - 1}` })],
    [
      'after a DELETE',
      409,
      async (put, body, _epoch, forget) => {
        await forget();
        return put(body);
      },
    ],
    ['before a DELETE', 200, (put, body, _epoch, forget) => put(body).finally(forget)],
  ])('%s', async (_name, expected, deliver) => {
    const type = pods.define();
    await type.a.ask('k', 1);
    let status;
    interceptPut(next, async (epoch, whole) => {
      const put = (body, headers) => transferCall(type[next.name], 'PUT', epoch, body, headers);
      ({ status } = await deliver(put, whole, epoch, () => transferCall(type[next.name], 'DELETE', epoch)));
      // So that the sidecar sends no DELETE of its own.
      return 200;
    });
    await move();
    expect(status).toEqual(expected);
    expect(await type.a.ask('k', 0)).toBe(0);
  });

  test('once the grant has begun', async () => {
    const [type, arrived] = [pods.define(), gate()];
    await type.a.ask('k', 1);
    interceptPut(next, (...put) => {
      arrived.open(put);
      return 200;
    });
    await move();
    await type.a.ask('other', 0);
    const { status } = await transferCall(type[owner.name], 'PUT', ...(await arrived));
    expect(status).toBe(409);
    expect(await type.a.ask('k', 0)).toBe(0);
  });
});

describe('a grant that lapses keeps its latest state, without what its stop hook did,', () => {
  const breakStream = (pod) => pod.client.hosting.watcher.stream.abort();

  test('when it resumes', async () => {
    const stopped = gate();
    const type = pods.define({
      stop: ({ state }, reason) => {
        if (reason !== 'lost') return false;
        state.count = -1;
        return stopped.open();
      },
    });
    await type.a.ask('k', 1);
    await move();
    expect(await type.a.ask('k', 1)).toBe(2);
    breakStream(owner);
    await stopped;
    expect(await type.a.ask('k', 0)).toBe(2);
  });

  test('when that happens in its handoff', async () => {
    let breaks = 1;
    const type = pods.define({ stop: () => void (breaks-- > 0 && breakStream(owner)) });
    await Promise.all(KEYS.map((key) => type.a.ask(key, 1)));
    expect(await move()).toBe('warm');
    expect(await Promise.all(KEYS.map((key) => type.a.ask(key, 0)))).toEqual(KEYS.map(() => 1));
  });
});

test('the old owner keeps the state for more than one GET, until the DELETE', async () => {
  const type = pods.define();
  const [from, epoch] = [
    type[owner.name],
    await type.a.ask(
      'k',
      running((entity) => entity.epoch),
    ),
  ];
  const get = async (of) => (await transferCall(from, 'GET', of)).status;
  let statuses;
  interceptPut(next, async () => {
    statuses = [await get(epoch), await get(epoch - 1)];
    return 200;
  });
  await move();
  expect(statuses).toEqual([200, 500]);
  await until('the DELETE', async () => (await get(epoch)) === 500);
});

describe('a large state passes both ways through', () => {
  const expressWith = (parser) => (entities) =>
    express().use(parser, (request, response, skip) => entities.handle(request, response) || skip());
  const honoWith = (bodyOf) => (entities) => {
    const app = new Hono().use(
      async (c, skip) => (await entities.fetch(c.req.raw, await bodyOf(c))) ?? skip(),
    );
    return getRequestListener(app.fetch, { overrideGlobalObjects: false });
  };
  const fastify = async (entities) => {
    const app = Fastify().addHook(
      'onRequest',
      (request, reply, done) => void (entities.handle(request, reply) || done()),
    );
    return (await app.ready()).routing;
  };

  test.each([
    ['Express, behind express.json()', expressWith(express.json())],
    ['Express, behind express.text()', expressWith(express.text({ type: '*/*', limit: '9mb' }))],
    ['Express, behind express.raw()', expressWith(express.raw({ type: '*/*', limit: '9mb' }))],
    ['Fastify', fastify],
    ['Hono', honoWith(() => undefined)],
    ['Hono, after the body was read', honoWith((c) => c.req.text())],
  ])('%s', async (_name, listenerFor) => {
    const type = pods.define();
    for (const pod of pods.all) {
      const listener = await listenerFor(type[pod.name]);
      pod.endpoints.unshift({
        handle: (request, response) => {
          listener(request, response);
          return true;
        },
      });
    }
    const keys = Array.from({ length: 8 }, (_, index) => `k${index}`);
    const filled = (key) => `${key}🙂`.repeat(70_000);
    await Promise.all(
      keys.map((key) =>
        type.a.ask(
          key,
          running(({ state }) => void (state.text = filled(key))),
        ),
      ),
    );
    await move();
    // Or it would move in the later tests too, and pass their parsers' limits.
    const isWhole = running((entity) => {
      entity.delete();
      return entity.state.text === filled(entity.key);
    });
    expect(await Promise.all(keys.map((key) => type.a.ask(key, isWhole)))).toEqual(keys.map(() => true));
  });
});

test("an app's own routes get the calls until it has a type with no store, whose counts then stay exact under load", async () => {
  const own = await EntityPods.start(await context.newSet(), { shards: 8, handoff: HANDOFF });
  const methods = new Set();
  own.define({ store: { claim: never } });
  for (const pod of own.all)
    pod.plain = (request, response) => {
      methods.add(request.method);
      request.resume();
      return response.end('own');
    };
  await own.a.client.drain();
  expect([...methods].sort()).toEqual(['DELETE', 'GET', 'PUT']);

  methods.clear();
  const type = own.define();
  let isMoving = true;
  const callers = Array.from({ length: 32 }, async (_, index) => {
    for (let count = 1; isMoving; count++)
      expect(await type[index % 2 ? 'a' : 'b'].ask(`k${index}`, 1)).toBe(count);
  });
  const moves = async () => {
    await own.undrain(own.a);
    await own.b.client.drain();
  };
  await Promise.all([...callers, moves().finally(() => (isMoving = false))]);
  expect([...methods]).toEqual([]);
  expect(own.all.flatMap(errorsOf)).toEqual([]);
});
