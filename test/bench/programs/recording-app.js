// Answers requests and echoes WebSockets at /rooms/KEY. On SIGTERM it writes to RECORDS when it served each key.
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { WebSocketServer } from 'ws';

/** Every process of a machine has the same monotonic clock. */
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;
const spans = [];

function begin({ url }) {
  const fromMs = nowMs();
  const span = { key: url.slice('/rooms/'.length), fromMs, toMs: fromMs };
  spans.push(span);
  return span;
}

const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
  const span = begin(request);
  request.resume().on('end', () => {
    span.toMs = nowMs();
    response.end('ok');
  });
});
const sockets = new WebSocketServer({ server }).on('connection', (socket, request) => {
  const span = begin(request);
  socket.on('error', () => undefined);
  socket.on('message', (data) => {
    span.toMs = nowMs();
    socket.send(data);
  });
});
server.listen(Number(process.env.PORT), '127.0.0.1');

process.on('SIGTERM', () => {
  for (const socket of sockets.clients) socket.terminate();
  server.close(() => {
    writeFileSync(join(process.env.RECORDS, process.env.POD_NAME), JSON.stringify(spans));
    process.exit(0);
  });
});
