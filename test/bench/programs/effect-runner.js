// The same counter on Effect Cluster: messages go over its sockets, and are not stored.
import { createServer } from 'node:http';
import { NodeClusterSocket } from '@effect/platform-node';
import { PgClient } from '@effect/sql-pg';
import { Effect, Layer, ManagedRuntime, Option, Redacted, Schema } from 'effect';
import { Entity, RunnerAddress } from 'effect/cluster';
import { Rpc } from 'effect/rpc';
import { drive } from './driver.js';

const { PORT, RUNNER_PORT, DATABASE_URL } = process.env;
let handled = 0;
const Counter = Entity.make('Counter', [
  Rpc.make('Add', { payload: { add: Schema.Number }, success: Schema.Number }),
]);
const counters = Counter.toLayer(
  Effect.sync(() => {
    let count = 0;
    const add = (amount) => {
      handled++;
      count += amount;
      return count;
    };
    return { Add: ({ payload }) => Effect.sync(() => add(payload.add)) };
  }),
);
const shardingConfig = {
  runnerAddress: Option.some(RunnerAddress.make('127.0.0.1', Number(RUNNER_PORT))),
  shardsPerGroup: 256,
};
const cluster = NodeClusterSocket.layer({ shardingConfig }).pipe(
  Layer.provide(PgClient.layer({ url: Redacted.make(DATABASE_URL) })),
);
const runtime = ManagedRuntime.make(counters.pipe(Layer.provideMerge(cluster)));
const clientFor = await runtime.runPromise(Counter.client);

createServer(async ({ url }, response) => {
  if (url !== '/drive') return response.end(`${handled}`);
  response.end(`${await drive((key) => runtime.runPromise(clientFor(key).Add({ add: 1 })), 2)}`);
}).listen(Number(PORT), '127.0.0.1');
