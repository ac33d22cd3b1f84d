import { createServer } from 'node:http';
import { WebSocketServer } from 'ws';

const server = createServer((_request, response) => response.end('ok'));
new WebSocketServer({ server }).on('connection', (socket) => {
  socket.on('message', (data) => socket.send(data)).on('error', () => undefined);
});
server.listen(Number(process.env.PORT), '127.0.0.1');
