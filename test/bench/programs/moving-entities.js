// Entities with no store. `/add?count=N&add=K` asks so many, and responds with how many replies had each value.
// `/stall` responds with the longest that the event loop was held since it was last asked, in milliseconds.
import { createServer } from 'node:http';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { Entities, ShardSetClient } from '../../../dist/client/index.js';

const CALLERS = 1000;

const counters = new Entities(new ShardSetClient(), {
  type: 'counter',
  idleMs: 3_600_000,
  maxActive: 1_000_000,
  initial: () => ({ count: 0 }),
  receive: ({ state }, add) => (state.count += add),
  stop: () => undefined,
});

const delays = monitorEventLoopDelay({ resolution: 1 });
delays.enable();

async function addToAll(count, add) {
  const byReply = {};
  let next = 0;
  const caller = async () => {
    while (next < count) {
      const reply = await counters.ask(`key${next++}`, add);
      byReply[reply] = (byReply[reply] ?? 0) + 1;
    }
  };
  await Promise.all(Array.from({ length: CALLERS }, caller));
  return byReply;
}

function takeStall() {
  const stallMs = delays.max / 1e6;
  delays.reset();
  return stallMs;
}

createServer(async (request, response) => {
  if (counters.handle(request, response)) return;
  const { pathname, searchParams } = new URL(request.url, 'http://localhost');
  const [count, add] = ['count', 'add'].map((name) => Number(searchParams.get(name)));
  const result = pathname === '/add' ? await addToAll(count, add) : takeStall();
  response.setHeader('content-type', 'application/json').end(JSON.stringify(result));
}).listen(Number(process.env.PORT), '127.0.0.1');
