// An app on the first release's SDK, with the session end hook. It takes a path in each way that common servers, and
// a proxy in front of them, read it. It counts the requests that reach a trusted path.
import { createServer } from 'node:http';
import { posix } from 'node:path';
import { unescape } from 'node:querystring';
import { DurableShards, Entities, ShardSetClient } from 'shardset/client';
import { FencedStore } from 'shardset/client/postgres';

const { PORT, END_PATH } = process.env;
const client = new ShardSetClient();
const hosts = [
  new Entities(client, { type: 'cart', initial: () => ({}), receive: () => 'the entity' }),
  new DurableShards(client, {
    type: 'ledger',
    store: new FencedStore({ maxConnections: 2 }),
    open: () => ({}),
    receive: () => 'the shard',
  }),
];
const TRUSTED = ['/entities/cart', '/entities/cart/batch', '/shards/ledger', END_PATH];

function normalized(target) {
  const path = unescape(target.split('?')[0]).toLowerCase().replaceAll('\\', '/');
  return posix.normalize(path.replace(/;[^/]*/g, '')).replace(/\/$/, '');
}

function readingsOf(target) {
  const parsed = (text) => (URL.canParse(text, 'http://app') ? new URL(text, 'http://app').pathname : text);
  return [target, unescape(target)].flatMap((text) => [text, parsed(text)]).map(normalized);
}

let reached = 0;
createServer((request, response) => {
  if (request.url === '/reached') return void response.end(`${reached}`);
  const path = readingsOf(request.url).find((reading) => TRUSTED.includes(reading));
  if (!path) return void response.end('the page');
  reached++;
  request.url = request.url.endsWith('?wait') ? `${path}?wait` : path;
  if (!hosts.some((host) => host.handle(request, response))) response.end('the hook');
}).listen(Number(PORT), '127.0.0.1');
