// Counts in memory for the keys that this pod owns, using nothing but the sidecar's HTTP API.
import { createServer } from 'node:http';

interface Location {
  shard: number;
  epoch: number | null;
  owner: { pod: string } | null;
  local: boolean;
}

const { SHARDSET_URL = 'http://127.0.0.1:7070', PORT = '8080' } = process.env;
const shards = new Map<number, { epoch: number | null; counts: Map<string, number> }>();

async function increment(key: string): Promise<[status: number, body: object]> {
  const located = await fetch(`${SHARDSET_URL}/v1/locate?key=${key}`, { signal: AbortSignal.timeout(2000) });
  const location = (await located.json()) as Location;
  if (!located.ok) return [located.status, location];
  const { shard, epoch, owner, local } = location;
  if (!local) return [421, { error: 'ask the owner', shard, owner: owner?.pod ?? null }];

  // Under a new epoch, another pod may have owned the shard in between.
  const known = shards.get(shard);
  const counts = known?.epoch === epoch ? known.counts : new Map<string, number>();
  shards.set(shard, { epoch, counts: counts.set(key, (counts.get(key) ?? 0) + 1) });
  return [200, { count: counts.get(key), shard, owner: owner?.pod }];
}

createServer((request, response) => {
  const send = ([status, body]: [number, object]): void => {
    response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
  };
  const key = /^\/counters\/([\w%.~-]+)$/.exec(request.url ?? '')?.[1];
  if (key === undefined || request.method !== 'POST') send([404, { error: 'try POST /counters/KEY' }]);
  else increment(key).then(send, () => send([503, { error: 'the sidecar does not answer' }]));
}).listen(Number(PORT), '127.0.0.1');
