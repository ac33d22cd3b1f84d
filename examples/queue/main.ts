// A queue service that speaks SQS. Any pod takes any request, and a queue's partitions live in shards.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { ShardSetClient } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';
import { Directory } from './api/directory.js';
import { SqsServer } from './api/server.js';
import { QueueMetrics } from './metrics.js';
import { Owners } from './owners.js';
import { parseAccessKeys } from './signature.js';

const { PORT = '8080', PUBLIC_PORT, ACCESS_KEYS } = process.env;
if (PUBLIC_PORT && !ACCESS_KEYS)
  throw new Error('PUBLIC_PORT opens the queues to the network, so it needs ACCESS_KEYS');

const client = new ShardSetClient();
const store = new FencedStore();
const metrics = new QueueMetrics();
const owners = new Owners(client, store, metrics);
const sqs = new SqsServer(
  new Directory(owners, client.onError),
  ACCESS_KEYS ? parseAccessKeys(ACCESS_KEYS) : undefined,
  client.onError,
);

function servePublic(request: IncomingMessage, response: ServerResponse): void {
  if (request.method === 'GET' && request.url === '/healthz') return void response.end('ok');
  if (request.method !== 'GET' || request.url !== '/metrics') return void sqs.serve(request, response);
  response.setHeader('content-type', metrics.contentType);
  void metrics.render(owners.localPartitions()).then((text) => response.end(text));
}

function listen(port: string, host: string | undefined, serve: typeof servePublic): Server {
  // Idle connections outlive those of SDKs and load balancers, so that no request meets one that is closing.
  const server = createServer({ keepAliveTimeout: 75_000, requestTimeout: 30_000 }, serve);
  return server.listen({ port: Number(port), host, backlog: 4096 });
}

// The sidecar's headers can be trusted only on loopback, so no other port reaches the shards directly.
const servers = [
  listen(
    PORT,
    '127.0.0.1',
    (request, response) => owners.shards.handle(request, response) || servePublic(request, response),
  ),
  ...(PUBLIC_PORT ? [listen(PUBLIC_PORT, undefined, servePublic)] : []),
];

await once(process, 'SIGTERM');
sqs.close();
owners.endWaits();
await client.drain().catch(client.onError);
await Promise.all(servers.map((server) => once(server.close(), 'close')));
await client.close();
await store.close();
// A watch on another pod's partition would linger.
process.exit(0);
