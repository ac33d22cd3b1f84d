import { beforeAll, expect, test } from 'vitest';
import { startEmbedded } from '../../support/embedded.js';
import { startFaultProxy } from '../../support/fault-proxy.js';
import { call, metric, until } from '../../support/http.js';
import { ScriptedApp } from '../../support/scripted-app.js';
import { useControlPlane } from '../../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, proxy, pods, guard;

beforeAll(async () => {
  set = await context.sharedSet();
  proxy = await startFaultProxy(set.scope, context.plane.url);
  const [app, flags] = [new ScriptedApp(), [`--api-server=${proxy.url}`]];
  const options = (name) => ({ flags, handler: app.handlerFor(name) });
  [guard, ...pods] = await Promise.all([
    set.addProxy('guard', options('guard')),
    ...['a', 'b'].map((name) => set.addPod(name, options(name))),
  ]);
  await Promise.all([set.startOperator(), set.create({ failover: { leaseSeconds: 4 } })]);
  await set.converged();
  await until('witnesses', async () => (await set.condition('Witnessed')).status === 'True');
});

test('timeouts, 429s, 5xx and garbage all count as an outage, in which members that never met can route', async () => {
  const [{ lastEpoch }, [a, b]] = [await set.status(), pods];
  const [key, [{ shard }]] = [await set.keyOn(b), await a.heldShards()];
  const vouches = () => metric(a.peerUrl, 'shardset_sidecar_witness_asks_total{result="vouched"}');
  proxy.fails = () => true;
  for (const fault of [
    () => undefined,
    (outgoing) => outgoing.writeHead(429, { 'retry-after': '30' }).end('slow down'),
    (outgoing) => outgoing.writeHead(503).end(),
    (outgoing) => outgoing.end('<html>maintenance</html>'),
  ]) {
    proxy.fault = fault;
    const target = (await vouches()) + 3;
    await expect.poll(vouches).toBeGreaterThanOrEqual(target);
    expect((await call(`${a.url}/v1/route/${key}/`, '')).body.pod).toBe('b');
    const headers = { 'shardset-machine': 'vm', 'shardset-token': await a.token(shard) };
    expect((await call(`${a.url}/v1/guarded/${new URL(guard.peerUrl).host}/`, '', { headers })).status).toBe(
      200,
    );
  }
  expect((await call(`${b.peerUrl}/v1/peer/vouch`, '')).body.code).toBe('forbidden');

  proxy.fails = () => false;
  await set.converged();
  expect((await set.status()).lastEpoch).toBe(lastEpoch);
  for (const { peerUrl } of pods)
    expect(await metric(peerUrl, 'shardset_sidecar_shard_events_total{event="lost"}')).toBe(0);
});
