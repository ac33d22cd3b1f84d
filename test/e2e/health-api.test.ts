import { expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { startFaultProxy } from '../support/fault-proxy.js';
import { call } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

async function setBehindProxy(failover) {
  const set = await context.newSet();
  const proxy = await startFaultProxy(set.scope, context.plane.url);
  const flags = [`--namespace=${set.namespace}`, `--api-server=${proxy.url}`];
  const [, a, b] = await Promise.all([set.startOperator(flags), set.addPod('a'), set.addPod('b')]);
  await set.create({ failover });
  await set.converged();
  return { set, proxy, a, b };
}

test.each(['GET /readyz', '/pods/a'])('nobody is revoked while %s fails', async (failing) => {
  const { set, proxy, a, b } = await setBehindProxy({ leaseSeconds: 2 });
  proxy.fails = (line) => line.endsWith(failing);
  await a.sidecar.end();
  await expect.poll(() => proxy.failed).toBeGreaterThanOrEqual(2);
  expect((await set.loads()).a).toBe(8);
  proxy.fails = () => false;
  await set.converged([b]);
});

test('a stalled Lease watch revokes no live member', async () => {
  const { set, proxy } = await setBehindProxy({ leaseSeconds: 3 });
  const { lastEpoch } = await set.status();
  proxy.mutes = (line) => /leases\?labelSelector.*watch=true/.test(line);
  await expect.poll(async () => (await set.condition('Ready')).reason).toBe('WitnessesLost');
  await expect.poll(async () => (await set.condition('Ready')).reason).toBe('AllShardsOwned');
  expect((await set.status()).lastEpoch).toBe(lastEpoch);
});

test("a peer's report finds what a stalled pod watch hides", async () => {
  const { set, proxy, a, b } = await setBehindProxy({ policy: 'Confirmed' });
  proxy.mutes = (line) => /pods\?.*watch=true/.test(line);
  await a.sidecar.end();
  await a.delete(0);
  await call(`${b.url}/v1/unreachable`, { pod: 'a' });
  await set.converged([b]);
});
