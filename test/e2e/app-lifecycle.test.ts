import { expect, test } from 'vitest';
import { reservePort } from '../../dev/ports.js';
import { startEmbedded } from '../support/embedded.js';
import { serveHttp } from '../support/fault-proxy.js';
import { call } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

// The lease outlasts these tests, so nothing here is a failover.
async function twoPods(optionsOfA, spec, set) {
  set ??= await context.newSet();
  const [a, b] = await Promise.all([set.addPod('a', optionsOfA), set.addPod('b'), set.startOperator()]);
  await set.create({ shards: 2, failover: { leaseSeconds: 300 }, ...spec });
  await set.converged();
  return { set, a, b };
}

const story = ({ events }) =>
  events.filter(({ type }) => type !== 'heartbeat').map(({ type, reason }) => reason ?? type);

test('a deletionTimestamp starts the drain, in which an attached app writes one last time', async () => {
  const { set, a, b } = await twoPods({ app: 'attached' }, { handoff: { timeoutSeconds: 300 } });
  a.ignoresReleases = true;
  await a.delete(30);
  await expect.poll(() => story(a)).toEqual(['snapshot', 'acquired', 'releasing']);
  const preStop = call(`${a.peerUrl}/v1/prestop`);
  expect((await b.check(await a.token(0), 'row')).status).toBe(200);
  expect((await call(`${a.url}/v1/shards`)).body).toMatchObject({ shards: [], releasing: [{ shard: 0 }] });
  expect(await b.heldShards()).toHaveLength(1);

  for (let repeat = 0; repeat < 2; repeat++)
    expect((await call(`${a.url}/v1/shards/0/released`, '')).status).toBe(200);
  expect((await preStop).body).toEqual({ drained: true });
  await set.converged([b]);
  expect(await a.token(0)).toBeUndefined();
});

test('SIGTERM drains, and cuts off an app that does not let go', async () => {
  const { set, a, b } = await twoPods({ app: 'attached' }, { handoff: { timeoutSeconds: 1 } });
  a.ignoresReleases = true;
  expect(await a.sidecar.end('SIGTERM')).toBe(0);
  await set.converged([b]);
  expect(story(a)).toEqual(['snapshot', 'acquired', 'releasing', 'timeout']);
});

test('preStop drains only a pod that is being deleted, and needs no operator to tell', async () => {
  const { set, a } = await twoPods();
  await set.operators[0].end();
  expect((await call(`${a.peerUrl}/v1/prestop`)).body).toEqual({ drained: false });
  expect(await a.heldShards()).toHaveLength(1);
  await a.delete(30);
  expect((await call(`${a.peerUrl}/v1/prestop`)).body).toEqual({ drained: true });
  expect(await a.heldShards()).toEqual([]);
});

test("the app's hook waits for a drain that the sidecar's own hook starts a moment later", async () => {
  const { a } = await twoPods({ flags: ['--log-level=debug'] });
  const preStop = call(`${a.peerUrl}/v1/prestop`);
  await expect.poll(() => a.sidecar.stdout).toContain('waiting for a drain');
  await call(`${a.url}/v1/drain`, '');
  expect((await preStop).body).toEqual({ drained: true });
  expect(await a.heldShards()).toEqual([]);
});

test('the app can ask for a drain, and take it back', async () => {
  const { set, a, b } = await twoPods();
  expect((await call(`${a.url}/v1/drain`, '')).body).toEqual({ drained: true });
  await set.converged([b]);
  expect((await call(`${a.url}/v1/drain`, undefined, { method: 'DELETE' })).body).toEqual({
    draining: false,
  });
  await set.converged();
});

test('an app whose port closes gives its shards up until it is back', async () => {
  const [set, port] = [await context.newSet(), await reservePort()];
  const app = await serveHttp(set.scope, () => undefined, port);
  const { b } = await twoPods({ flags: [`--app-port=${port}`] }, {}, set);
  app.close();
  await set.converged([b]);
  expect((await set.status()).members[0]).toMatchObject({ pod: 'a', state: 'AppDown' });
  await serveHttp(set.scope, () => undefined, port);
  await set.converged();
});

test('an app that fails its health path is not waited for, though it is attached', async () => {
  const set = await context.newSet();
  let status = 200;
  const { port } = await serveHttp(set.scope, ({ url }, response) =>
    response.writeHead(url === '/health' ? status : 404).end(),
  );
  const flags = [`--app-port=${port}`, '--app-health-path=/health'];
  const { a, b } = await twoPods({ flags, app: 'attached' }, { handoff: { timeoutSeconds: 300 } }, set);
  status = 500;
  await set.converged([b]);
  expect(story(a)).toEqual(['snapshot', 'acquired', 'app_down']);
});
