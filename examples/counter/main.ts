// A durable counter for each key. Any pod takes any request, and the key's entity does the counting.
import { createServer, type IncomingMessage } from 'node:http';
import { hostname } from 'node:os';
import { Entities, ShardSetClient, ShardSetError } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';

const { PORT = '8080', POD_NAME = hostname(), DATABASE_URL } = process.env;
const client = new ShardSetClient();
const store = DATABASE_URL ? new FencedStore() : undefined;
if (!store)
  console.warn(
    'DATABASE_URL is not set, so the counts are in memory: they move with their shards, and a crash loses them.',
  );

const counters = new Entities(client, {
  type: 'counter',
  store,
  // With no store, an entity that stops loses its count.
  idleMs: store ? undefined : 2 ** 31 - 1,
  initial: () => ({ count: 0 }),
  receive({ state }, message: { add: number }) {
    if (!Number.isSafeInteger(message.add)) throw new TypeError('add must be a whole number');
    state.count += message.add;
    return { count: state.count, pod: POD_NAME };
  },
});

async function serve({
  method,
  url = '',
  headers,
}: IncomingMessage): Promise<[status: number, body: object]> {
  const [, key] = /^\/counters\/([^/?]+)$/.exec(url) ?? [];
  if (key === undefined || (method !== 'GET' && method !== 'POST'))
    return [404, { error: 'try POST /counters/KEY' }];
  try {
    const idempotencyKey = headers['idempotency-key'] as string | undefined;
    return [
      200,
      await counters.ask(decodeURIComponent(key), { add: method === 'POST' ? 1 : 0 }, { idempotencyKey }),
    ];
  } catch (error) {
    if (error instanceof ShardSetError) return [error.status, { code: error.code, error: error.message }];
    return [400, { error: String(error) }];
  }
}

const server = createServer((request, response) => {
  if (counters.handle(request, response)) return;
  void serve(request).then(([status, body]) => {
    response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
  });
}).listen(Number(PORT), '127.0.0.1');

process.once('SIGTERM', () => {
  server.close(() => void client.close().then(() => store?.close()));
});
