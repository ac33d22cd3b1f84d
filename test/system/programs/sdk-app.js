// A worker on `onShard`. With a PORT it also hosts counters that are only in memory. SIGUSR2 blocks it for BLOCK_MS.
import { createServer } from 'node:http';
import { Entities, ShardSetClient } from '../../../dist/client/index.js';

const client = new ShardSetClient();
client.onShard((shard) => console.log(`works on ${shard}`));
const counters = new Entities(client, {
  type: 'counter',
  initial: () => ({ count: 0 }),
  receive: ({ state }) => ++state.count,
});
if (process.env.PORT)
  createServer((request, response) => counters.handle(request, response) || response.end()).listen(
    process.env.PORT,
    '127.0.0.1',
  );
process.on('SIGUSR2', () => {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Number(process.env.BLOCK_MS));
  console.log('unblocked');
});
