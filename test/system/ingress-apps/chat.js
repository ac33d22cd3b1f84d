// A socket.io server with its default settings, which knows nothing of shards.
import { createServer } from 'node:http';
import { Server } from 'socket.io';

const server = createServer();
const io = new Server(server).on('connection', (socket) => {
  const { room } = socket.handshake.query;
  socket.join(room);
  socket.on('who', (reply) => reply(process.env.POD_NAME));
  socket.on('say', (text) => io.to(room).emit('said', text));
});
server.listen(process.env.PORT, '127.0.0.1');
