import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { Balancer } from '../../dev/balancer.js';
import { reservePort } from '../../dev/ports.js';
import { Scope } from '../support/processes.js';
import { flood, stalled } from '../support/streams.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

async function serve(onConnection) {
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    scope.defer(() => socket.destroy());
    onConnection?.(socket.on('error', () => undefined));
  });
  scope.defer(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: server.address().port, accepted: async () => (await once(server, 'connection'))[0] };
}

/** Returns a function that connects to it. */
async function balance(endpoints, maxConnections) {
  const balancer = new Balancer(endpoints, maxConnections);
  scope.defer(() => balancer.close());
  const { port } = new URL(await balancer.listen(0));
  return () => {
    const socket = connect({ host: '127.0.0.1', port, allowHalfOpen: true });
    scope.defer(() => socket.destroy());
    return socket;
  };
}

/** All that arrives before the other side's FIN, or the code of the error. */
const received = (socket) =>
  new Promise((resolve) => {
    let text = '';
    socket.on('data', (chunk) => (text += chunk)).on('end', () => resolve(text));
    socket.on('error', ({ code }) => resolve(code));
  });

/** Both ends of one connection through a balancer. */
async function pair() {
  const { port, accepted } = await serve();
  const caller = (await balance(() => [port]))();
  return { caller, pod: await accepted() };
}

test('it deals in turn to the ports of the moment, passes over one that refuses, and resets when none accepts', async () => {
  const [a, b] = await Promise.all(['a', 'b'].map((name) => serve((socket) => socket.end(name))));
  const closed = await reservePort();
  let ports = [a.port, b.port];
  const dial = await balance(() => ports);
  const four = async () => {
    const answers = [];
    for (let count = 0; count < 4; count++) answers.push(await received(dial()));
    return answers.join(' ');
  };
  expect(await four()).toBe('a b a b');
  ports = [closed, b.port];
  expect(await four()).toBe('b b b b');
  for (ports of [[closed], []]) expect(await received(dial())).toBe('ECONNRESET');
});

test.each([
  ['caller', 'pod'],
  ['pod', 'caller'],
])("the %s's half-close and its reset reach the %s", async (first, second) => {
  const ends = await pair();
  ends[first].end('question');
  expect(await received(ends[second])).toBe('question');
  ends[second].end('answer');
  expect(await received(ends[first])).toBe('answer');

  const others = await pair();
  others[second].write('hello');
  await once(others[first], 'data');
  others[first].resetAndDestroy();
  expect(await received(others[second])).toBe('ECONNRESET');
});

test('a caller that does not read stops its pod from writing', async () => {
  const { caller, pod } = await pair();
  const chunk = Buffer.alloc(65_536);
  flood(pod, () => chunk);
  const roundTrip = () => once(caller.write('.') && pod, 'data');
  await stalled(() => pod.bytesWritten, roundTrip);
  expect(pod.bytesWritten).toBeLessThan(64 * 1024 * 1024);
});

test('beyond its limit it closes new connections, until one has ended', async () => {
  const { port } = await serve((socket) => socket.resume().end('served'));
  const dial = await balance(() => [port], 2);
  const open = [dial(), dial()];
  expect(await Promise.all(open.map(received))).toEqual(['served', 'served']);
  expect(await received(dial())).toBe('');
  open[0].end();
  await expect.poll(() => received(dial().end())).toBe('served');
});
