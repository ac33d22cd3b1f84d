// A cache in memory that keeps each shard's most recently used entries. A miss is answered 201, and a hit 200.
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

const ENTRIES_PER_SHARD = Number(process.env.ENTRIES_PER_SHARD);
const VALUE_BYTES = 1024;

/** Shard to key to value, the least recently used first. */
const shards = new Map();

function lookUp(shard, key, response) {
  const entries = shards.get(shard) ?? shards.set(shard, new Map()).get(shard);
  const value = entries.get(key) ?? key.padEnd(VALUE_BYTES);
  response.statusCode = entries.delete(key) ? 200 : 201;
  entries.set(key, value);
  if (entries.size > ENTRIES_PER_SHARD) entries.delete(entries.keys().next().value);
  response.end(value);
}

async function serve(request, response) {
  const { 'shardset-shard': shard, 'shardset-key': key, 'shardset-transfer': isTransfer } = request.headers;
  if (!isTransfer) return lookUp(shard, key, response);
  if (request.method === 'GET') return response.end(JSON.stringify([...(shards.get(shard) ?? [])]));
  if (request.method === 'PUT') shards.set(shard, new Map(await json(request)));
  else shards.delete(shard);
  response.writeHead(204).end();
}

createServer((request, response) => serve(request, response).catch(() => response.destroy())).listen(
  Number(process.env.PORT),
  '127.0.0.1',
);
