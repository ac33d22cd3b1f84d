import { getRequestListener } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { beforeAll, describe, expect, test } from 'vitest';
import { DurableShards, Entities, EntityError } from '../../client/index.js';
import { FencedStore } from '../../client/postgres/index.js';
import { EntityPods, gate, outcomeOf } from '../support/entity-pods.js';
import { call, until } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();
let pods, store;
let types = 0;

const expressWith =
  (...parsers) =>
  (endpoints) =>
    express().use(
      ...parsers,
      (request, response, next) => endpoints.some((each) => each.handle(request, response)) || next(),
    );

async function fastifyWith(setUp) {
  const app = Fastify();
  setUp(app);
  await app.ready();
  return app.routing;
}

const honoWith = (setUp) => (endpoints) => {
  const app = new Hono();
  for (const each of endpoints) setUp(app, each);
  return getRequestListener(app.fetch, { overrideGlobalObjects: false });
};

/** Each makes a request listener that serves these endpoints. */
const SERVERS = {
  'Express, behind express.json()': expressWith(express.json(), express.urlencoded()),
  'Express, behind a parser of all JSON': expressWith(
    express.json({ type: '*/*', strict: false, limit: '2mb' }),
  ),
  'Express, behind express.text()': expressWith(express.text({ type: '*/*', limit: '2mb' })),
  'Express, behind express.raw()': expressWith(express.raw({ type: '*/*', limit: '2mb' })),
  'Express, mounted at the path': (endpoints) =>
    endpoints.reduce(
      (app, each) => app.use(each.path, (request, response) => each.handle(request, response)),
      express().use(express.json()),
    ),
  'Fastify, in a hook': (endpoints) =>
    fastifyWith((app) =>
      app.addHook(
        'onRequest',
        (request, reply, done) => void (endpoints.some((each) => each.handle(request, reply)) || done()),
      ),
    ),
  'Fastify, in a route': (endpoints) =>
    fastifyWith((app) =>
      endpoints.forEach((each) => app.post(each.path, (request, reply) => void each.handle(request, reply))),
    ),
  Hono: honoWith((app, each) => app.use(async (c, next) => (await each.fetch(c.req.raw)) ?? next())),
  'Hono, after the body was read': honoWith((app, each) =>
    app.post(each.path, async (c) => each.fetch(c.req.raw, await c.req.text())),
  ),
};

/** A new entity type and a new durable shard on both pods, served on b by the framework. */
async function serve(listenerFor) {
  const [type, blocked] = [`type${++types}`, gate()];
  const [near, far] = pods.all.map(({ client }) => ({
    entities: new Entities(client, {
      type,
      initial: () => ({ count: 0 }),
      receive({ state }, message) {
        if (message === 'refuse') throw new EntityError('refused', 'no');
        return message === 'block' ? blocked : message?.add ? (state.count += message.add) : message;
      },
    }),
    shards: new DurableShards(client, {
      type,
      store,
      open: () => ({}),
      receive: (_state, message) => message,
    }),
  }));
  const [onA, onB] = pods.all;
  onA.endpoints.push(near.entities, near.shards);
  onB.plain = await listenerFor([far.entities, far.shards]);
  const keys = await pods.keysOn(onB, 2);
  await until('the shards to open', () => keys.every((key) => far.shards.isLocal(key)));
  return { ...near, keys, blocked, onA, onB };
}

beforeAll(async () => {
  store = new FencedStore({ url: await (await startPostgres(context.scope)).newUrl() });
  context.scope.defer(() => store.close());
  pods = await EntityPods.start(await context.sharedSet());
});

describe.each(Object.keys(SERVERS))('%s', (name) => {
  const MESSAGES = [{ é: ['🙂'] }, 5, 'text', '"quoted"', null, { large: 'x'.repeat(300_000) }];

  test('takes any JSON, in a batch and routed, and gives errors back', async () => {
    const {
      entities,
      shards,
      keys: [key],
      onA,
    } = await serve(SERVERS[name]);
    for (const message of MESSAGES) {
      expect(await entities.ask(key, message)).toEqual(message);
      expect(await shards.ask(key, message)).toEqual(message);
    }
    expect(await shards.wait(key, 'waited', AbortSignal.timeout(60_000))).toBe('waited');
    expect(await outcomeOf(entities.ask(key, 'refuse'))).toBe('refused');
    const headers = { 'content-type': 'application/json', 'idempotency-key': entities.path };
    const routed = await call(`${onA.url}/v1/route/${key}${entities.path}`, { add: 1 }, { headers });
    expect({
      routed: routed.body,
      repeated: await entities.ask(key, { add: 1 }, { idempotencyKey: entities.path }),
    }).toEqual({ routed: 1, repeated: 1 });
  });

  test("sends each reply of a batch without waiting for another key's", async () => {
    const { entities, keys, blocked, onB } = await serve(SERVERS[name]);
    const urls = [];
    const { plain } = onB;
    onB.plain = (request, response) => {
      urls.push(request.url);
      return plain(request, response);
    };
    const [slow, quick] = [entities.ask(keys[0], 'block'), entities.ask(keys[1], 'quick')];
    expect(await quick).toBe('quick');
    blocked.open('slow');
    expect({ slow: await slow, urls }).toEqual({ slow: 'slow', urls: [entities.path] });
  });
});

test.each([
  [
    'Node',
    (endpoints) => (request, response) =>
      request.resume().on('end', () => endpoints.some((each) => each.handle(request, response))),
  ],
  [
    'Hono',
    honoWith((app, each) =>
      app.post(each.path, async (c) => {
        await c.req.text();
        return each.fetch(c.req.raw);
      }),
    ),
  ],
])(
  'a server on %s that reads the body and keeps nothing gets an error that says so',
  async (_name, listenerFor) => {
    const {
      shards,
      keys: [key],
    } = await serve(listenerFor);
    await expect(shards.ask(key, {})).rejects.toMatchObject({
      code: 'bad_request',
      message: expect.stringContaining('read the body first'),
    });
  },
);
