// An ordinary Yjs server, which knows nothing of ShardSet. The front door sends all of a room's browsers to one pod.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { hostname } from 'node:os';
import { WebSocketServer } from 'ws';
import { setupWSConnection } from 'y-websocket/bin/utils';

const { PORT = '8080', POD_NAME = hostname() } = process.env;
const MAX_MESSAGE_BYTES = 8 * 1024 * 1024;
/** Yjs makes a document of any path, but only these have a key, and so one owner. */
const ROOM_PATH = /^\/rooms\/[\w-]{1,64}$/;

const pageFile = (name: string): Buffer => readFileSync(new URL(`page/${name}`, import.meta.url));
const FILES = new Map([
  ['/', { type: 'text/html', body: pageFile('index.html') }],
  ['/style.css', { type: 'text/css', body: pageFile('style.css') }],
  ['/editor.js', { type: 'text/javascript', body: pageFile('editor.js') }],
]);

const pathOf = (url = ''): string => url.split('?')[0] ?? '';

const server = createServer((request, response) => {
  const path = pathOf(request.url);
  const found = ROOM_PATH.test(path) ? { type: 'text/plain', body: POD_NAME } : FILES.get(path);
  if (!found) return void response.writeHead(404).end();
  response.writeHead(200, {
    'content-type': `${found.type}; charset=utf-8`,
    'content-security-policy': "default-src 'self'; img-src data:",
    'cache-control': 'no-store',
  });
  response.end(found.body);
});

const sockets = new WebSocketServer({ noServer: true, maxPayload: MAX_MESSAGE_BYTES });
server.on('upgrade', (request, socket, head) => {
  if (!ROOM_PATH.test(pathOf(request.url))) {
    socket.on('error', () => undefined);
    socket.end('HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n', () => socket.destroy());
    return;
  }
  sockets.handleUpgrade(request, socket, head, (connection) => {
    // ws closes a connection that breaks the protocol. With no listener, it would end the process too.
    connection.on('error', (error) => console.error(error.message));
    setupWSConnection(connection, request);
  });
});

// On loopback, so that the only way in is through the sidecar.
server.listen(Number(PORT), '127.0.0.1');
// The rooms have moved by now, and there is nothing to save.
process.once('SIGTERM', () => process.exit());
