// A stand-in for a cloud API. It knows nothing of tokens: it listens on loopback, behind its guard.
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

const machines = new Map<string, { controller: unknown; changes: number }>();

createServer((request, response) => {
  const machine = request.headers['shardset-machine'];
  if (request.method === 'GET') return void response.end(`${JSON.stringify(Object.fromEntries(machines))}\n`);
  if (request.url !== '/configure' || typeof machine !== 'string') return void response.writeHead(404).end();
  json(request)
    .then((body) => {
      const { controller } = body as { controller: unknown };
      const name = decodeURIComponent(machine);
      machines.set(name, { controller, changes: (machines.get(name)?.changes ?? 0) + 1 });
      console.log(JSON.stringify({ machine: name, controller }));
      response.end();
    })
    .catch(() => response.writeHead(400).end());
}).listen(Number(process.env.PORT ?? 8080), '127.0.0.1');
