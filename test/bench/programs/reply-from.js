import replyFrom from '@fastify/reply-from';
import { fastify } from 'fastify';

const server = fastify();
await server.register(replyFrom, { base: process.env.UPSTREAM, disableRequestLogging: true });
server.all('/*', (request, reply) => reply.from(request.url));
await server.listen({ host: '127.0.0.1', port: Number(process.env.PORT) });
