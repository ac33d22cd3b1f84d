// Keeps a short text for each shard, with the three routes of a transfer. With ATTACH, it also answers each release.
import { Agent, createServer, get, request as send } from 'node:http';
import { createInterface } from 'node:readline';

const STATE_PATH = '/shardset/state/';
const states = new Map();
const stateOf = (shard) => `the state of shard ${shard}`;

createServer((request, response) => {
  const { method, url } = request;
  const shard = Number(url.slice(STATE_PATH.length));
  let body = '';
  request.on('data', (chunk) => (body += chunk));
  request.on('end', () => {
    if (url === '/fill') for (const each of JSON.parse(body)) states.set(each, stateOf(each));
    else if (url === '/count')
      return response.end(`${[...states].filter(([each, state]) => state === stateOf(each)).length}`);
    else if (method === 'GET') return response.end(states.get(shard));
    else if (method === 'PUT') states.set(shard, body);
    else states.delete(shard);
    return response.writeHead(204).end();
  });
}).listen(Number(process.env.PORT), '127.0.0.1');

if (process.env.ATTACH) {
  const agent = new Agent({ keepAlive: true, maxSockets: 8 });
  const { SHARDSET_URL: sidecar } = process.env;
  get(`${sidecar}/v1/events`, (input) => {
    let last = '';
    createInterface({ input }).on('line', (line) => {
      if (last === 'event: releasing') {
        const { shard } = JSON.parse(line.slice('data: '.length));
        send(`${sidecar}/v1/shards/${shard}/released`, { method: 'POST', agent }, (reply) =>
          reply.resume(),
        ).end();
      }
      last = line;
    });
  });
}
