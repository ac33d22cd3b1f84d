import { fastify } from 'fastify';
import { collectDefaultMetrics, register } from 'prom-client';

collectDefaultMetrics();
const server = fastify();
server.get('/', () => ({}));
server.post('/', () => ({}));
server.get('/metrics', () => register.metrics());
await server.listen({ host: '127.0.0.1', port: Number(process.env.PORT) });
