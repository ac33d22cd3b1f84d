// A lock service. Any pod takes any call, and passes it to the shards of its session and its lock.
import { createServer } from 'node:http';
import { ShardSetClient } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';
import { publicApi } from './api.js';
import { MAX_CALLS_PER_POD } from './limits.js';
import { LockService } from './service.js';

const REQUEST_TIMEOUT_MS = 30_000;

const { PORT = '8080', PUBLIC_PORT } = process.env;
const store = new FencedStore();
const client = new ShardSetClient();
const service = new LockService(client, store);
const api = await publicApi(service);

// Messages for shards are trusted, so only the sidecar may bring them: on loopback.
const internalServer = createServer((request, response) => {
  if (request.url === '/healthz') response.end('ok');
  else if (!service.shards.handle(request, response)) api.listener(request, response);
}).listen(Number(PORT), '127.0.0.1');

const publicServer = createServer(
  { requestTimeout: REQUEST_TIMEOUT_MS, headersTimeout: REQUEST_TIMEOUT_MS },
  api.listener,
);
publicServer.maxConnections = 2 * MAX_CALLS_PER_POD;
if (PUBLIC_PORT) publicServer.listen(Number(PUBLIC_PORT));

async function stop(): Promise<void> {
  publicServer.close();
  await api.stop();
  await client.close();
  internalServer.close();
  for (const server of [internalServer, publicServer]) server.closeAllConnections();
  await store.close();
}

process.once('SIGTERM', () => void stop());
