import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createH2cServer } from 'node:http2';
import { createServer as createTcpServer } from 'node:net';
import { expect, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { call } from '../support/http.js';
import { useManySets } from '../support/many-sets.js';

const context = useManySets();

/** Pod a is told of a port on which nothing listens yet. */
async function awaitingApp(flags = []) {
  const [set, port] = [await context.newSet(), await reservePort()];
  const [a, b] = await Promise.all([
    set.addPod('a', { flags: [`--app-port=${port}`, ...flags] }),
    set.addPod('b'),
  ]);
  await set.create({ shards: 2, failover: { leaseSeconds: 300 } });
  /** Returns a function that ends the server as a crash would. */
  const listen = async (server, host = '127.0.0.1') => {
    const sockets = [];
    server.on('connection', (socket) => sockets.push(socket.on('error', () => undefined)));
    await once(server.listen(port, host), 'listening');
    const crash = () => [server.close(), ...sockets.map((socket) => socket.destroy())];
    set.scope.defer(crash);
    return crash;
  };
  const route = async (path) => call(`${a.url}/v1/route/${await set.keyOn(a)}${path}`);
  return { set, a, b, port, listen, route };
}

const tellsItsAddress = () => createServer(({ socket }, response) => response.end(socket.localAddress));

test.each([[[]], [['--app-health-path=/health']]])(
  'an app is found on ::1, and on 127.0.0.1 once it restarts there: %j',
  async (flags) => {
    const { set, a, b, port, listen, route } = await awaitingApp(flags);
    await expect
      .poll(() => a.sidecar.stdout)
      .toContain(`waiting for the app to listen on 127.0.0.1:${port} or [::1]:${port}`);
    for (const host of ['::1', '127.0.0.1']) {
      const crash = await listen(tellsItsAddress(), host);
      await set.converged();
      expect((await route('/')).body).toBe(host);
      crash();
      await set.converged([b]);
    }
  },
);

test('a sidecar with no probe finds its app on ::1, and on 127.0.0.1 once it restarts there', async () => {
  const { set, b, port, listen } = await awaitingApp();
  const guard = await set.addProxy('guard', { flags: [`--app-port=${port}`] });
  await set.converged([b]);
  for (const host of ['::1', '127.0.0.1']) {
    const crash = await listen(
      createServer((_request, response) => response.setHeader('connection', 'close').end(host)),
      host,
    );
    const [{ shard }] = await b.heldShards();
    const headers = { 'shardset-machine': host, 'shardset-token': await b.token(shard) };
    expect((await call(`${guard.url}/v1/guarded/local/`, '', { headers })).body).toBe(host);
    crash();
  }
});

test('--app-host is used alone', async () => {
  const { set, b, listen, route } = await awaitingApp(['--app-host=::1']);
  await listen(tellsItsAddress(), '127.0.0.1');
  const crash = await listen(tellsItsAddress(), '::1');
  await set.converged();
  expect((await route('/')).body).toBe('::1');
  crash();
  await set.converged([b]);
});

test.each([503, 'no answer'])(
  'the health path of an h2c app is asked in HTTP/2, and %s fails it',
  async (failure) => {
    const { set, a, b, listen } = await awaitingApp(['--app-protocol=h2c', '--app-health-path=/health']);
    let status = 200;
    await listen(
      createH2cServer(({ url }, response) => {
        if (status !== 'no answer') response.writeHead(url === '/health' ? status : 404).end();
      }),
    );
    await set.converged();
    status = failure;
    await set.converged([b]);
    expect(a.sidecar.stdout).toContain('GET /health');
    status = 200;
    await set.converged();
  },
);

test('an app that keeps connections alive is not excused from its health path by a call', async () => {
  const flags = ['--app-health-path=/health', '--app-busy-seconds=3600', '--call-timeout-seconds=3600'];
  const { set, b, listen, route } = await awaitingApp(flags);
  let hangs = false;
  await listen(
    createServer(({ url }, response) => {
      hangs ||= url === '/hang';
      if (!hangs) response.end();
    }),
  );
  await set.converged();
  await Promise.all([route('/hang'), set.converged([b])]);
  // The requests that it left unanswered stay so.
  hangs = false;
  await set.converged();
});

test('an app that never closes a probe stays up, and is seen to close its port', async () => {
  const { set, a, b, listen } = await awaitingApp(['--app-busy-seconds=1']);
  let probes = 0;
  const server = createTcpServer({ allowHalfOpen: true }, () => probes++);
  await listen(server);
  await set.converged();
  const held = await a.heldShards();
  await expect.poll(() => probes).toBeGreaterThan(5);
  expect(await a.heldShards()).toEqual(held);
  server.close();
  await set.converged([b]);
});
