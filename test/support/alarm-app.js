// Stored entities that record in their state each alarm that they set, and each time that one fires.
// A POST of { messages: [[key, message]] } sends them all, and is answered with each reply and the time that it took.
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { Entities, ShardSetClient } from '../../dist/client/index.js';
import { FencedStore } from '../../dist/client/postgres/index.js';

const pod = process.env.POD_NAME;

const entities = new Entities(new ShardSetClient(), {
  type: 'sleeper',
  store: new FencedStore(),
  idleMs: 500,
  initial: () => ({ set: [], fired: [] }),
  /** `times` sets alarms, by name. `name` asks when one is due. */
  receive(entity, { name, times = {} }) {
    const { state, alarm } = entity;
    if (alarm) return void state.fired.push({ name, pod, dueAt: alarm.dueAt, firedAt: Date.now() });
    for (const [each, time] of Object.entries(times)) {
      entity.schedule(each, time, { name: each });
      state.set.push({ name: each, pod });
    }
    return entity.scheduledAt(name) ?? null;
  },
});

async function sendAll(messages, atOnce) {
  const results = [];
  const pending = messages.entries();
  const sender = async () => {
    for (const [index, [key, message]] of pending) {
      const sentAtMs = performance.now();
      const reply = await entities.ask(key, message, { idempotencyKey: Object.keys(message.times ?? {})[0] });
      results[index] = { reply, ms: performance.now() - sentAtMs };
    }
  };
  await Promise.all(Array.from({ length: atOnce }, sender));
  return results;
}

createServer(async (request, response) => {
  if (entities.handle(request, response)) return;
  const { messages, atOnce = 64 } = await json(request);
  response.setHeader('content-type', 'application/json').end(JSON.stringify(await sendAll(messages, atOnce)));
}).listen(Number(process.env.PORT), '127.0.0.1');
