// Counters of every kind that the first release's SDK can store. It uses nothing that was added later.
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { DurableShards, Entities, ShardSetClient } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';

const { PORT, POD_NAME: pod } = process.env;
export const client = new ShardSetClient();
export const store = new FencedStore({ maxConnections: 4 });

/** A user's own store, which has only the methods that the release asked for. */
const ownStore = {
  async claim(claim) {
    const shard = await store.claim(claim);
    return {
      load: (key) => shard.load(key),
      recall: (key, idempotencyKey) => shard.recall(key, idempotencyKey),
      save: (key, change) => shard.save(key, change),
      remembered: () => shard.remembered(),
    };
  },
};

const entities = (type, options) =>
  new Entities(client, {
    type,
    store,
    initial: () => ({ count: 0 }),
    receive(entity, { add = 0, note, dateMs, passivate }) {
      const { state } = entity;
      state.count += add;
      if (note !== undefined) state.note = note;
      if (dateMs !== undefined) state.date = new Date(dateMs);
      if (passivate) entity.passivate();
      return { ...state, pod };
    },
    ...options,
  });

const logStart = ({ key }) => console.log(JSON.stringify({ started: key }));

export const hosts = {
  plain: entities('plain'),
  direct: entities('direct', { direct: true }),
  remembered: entities('remembered', { remember: true, start: logStart }),
  'own-store': entities('own-store', { store: ownStore }),
  durable: new DurableShards(client, {
    type: 'durable',
    store,
    open: (shard, rows) => ({ shard, rows }),
    async receive({ shard, rows }, { add = 0, note, payload, withPayload }, { key }) {
      const row = { count: 0, ...rows.get(key) };
      row.count += add;
      if (note !== undefined) row.note = note;
      if (add !== 0) {
        rows.set(key, row);
        shard.put(key, row, payload);
      }
      return withPayload ? { ...row, pod, payload: (await shard.payloads([key]))[0] } : { ...row, pod };
    },
  }),
};

const ask = ({ type, key, message, idempotencyKey }) =>
  hosts[type].ask(key, message, { idempotencyKey }).then(
    (reply) => ({ reply }),
    (error) => ({ error: `${error.code}: ${error.message}` }),
  );

// Any other request is a list of calls. They are made in one turn, so that the SDK may batch them.
const server = createServer({ keepAliveTimeout: 75_000 }, async (request, response) => {
  if (Object.values(hosts).some((host) => host.handle(request, response))) return;
  if (request.url !== '/ask') return void response.writeHead(404).end();
  const outcomes = await Promise.all((await json(request)).map(ask));
  response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(outcomes));
}).listen(Number(PORT), '127.0.0.1');

process.once('SIGTERM', () => server.close(() => client.close().then(() => store.close())));
