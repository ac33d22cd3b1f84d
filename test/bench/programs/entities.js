import { createServer } from 'node:http';
import { Entities, ShardSetClient } from '../../../dist/client/index.js';
import { drive } from './driver.js';

const client = new ShardSetClient();
const define = (type, direct) =>
  new Entities(client, {
    type,
    direct,
    initial: () => ({ count: 0 }),
    receive: ({ state }, { add }) => (state.count += add),
  });
const types = { '/routed': define('routed', false), '/direct': define('direct', true) };

createServer(async (request, response) => {
  if (Object.values(types).some((entities) => entities.handle(request, response))) return;
  response.end(`${await drive((key) => types[request.url].ask(key, { add: 1 }), 2)}`);
}).listen(Number(process.env.PORT), '127.0.0.1');
