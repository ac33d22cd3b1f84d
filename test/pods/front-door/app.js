// An app that knows nothing of ShardSet. It says when it worked on each request, by its node's monotonic clock.
import { createServer } from 'node:http';
import { hostname } from 'node:os';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocketServer } from 'ws';

const pod = hostname();
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

const server = createServer(async (request, response) => {
  const fromMs = nowMs();
  const body = await text(request).catch(() => undefined);
  const query = new URL(request.url, 'http://app').searchParams;
  const [ms, parts] = [Number(query.get('ms')), Number(query.get('parts'))];
  if (parts === 0) await sleep(ms);
  for (let part = 0; part < parts; part++) {
    response.write(`${part} ${body}\n`);
    await sleep(ms / parts);
  }
  response.end(JSON.stringify({ pod, fromMs, toMs: nowMs(), url: request.url, body }));
}).listen(8080);

new WebSocketServer({ server }).on('connection', (socket) => {
  const fromMs = nowMs();
  socket.on('error', () => socket.terminate());
  socket.on('message', () => socket.send(JSON.stringify({ pod, fromMs, toMs: nowMs() })));
});

// It dies at once, as it would with no handler if it were not PID 1.
process.on('SIGTERM', () => process.exit(143));
