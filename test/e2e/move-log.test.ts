import { expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { startFaultProxy } from '../support/fault-proxy.js';
import { until } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

test('a move is logged once, and only when its write has succeeded', async () => {
  const set = await context.newSet();
  const proxy = await startFaultProxy(set.scope, context.plane.url);
  const [operator, a, b] = await Promise.all([
    set.startOperator([`--namespace=${set.namespace}`, `--api-server=${proxy.url}`]),
    set.addPod('a'),
    set.addPod('b'),
  ]);
  await set.create({ failover: { policy: 'Confirmed' } });
  await set.converged();
  const { shards } = (await set.status()).members[0];
  const fromA = () => operator.logs.filter(({ from }) => from === 'a');

  proxy.fails = (line) => line.startsWith('PUT') && line.includes('/shardsets/');
  await a.sidecar.end();
  await a.report({ phase: 'Failed', containerStatuses: [{ name: 'app', state: { terminated: {} } }] });
  const { failed } = proxy;
  await until('three refused writes', () => proxy.failed >= failed + 3);
  expect(fromA()).toEqual([]);

  proxy.fails = () => false;
  await set.converged([b]);
  const { lastEpoch: epoch } = await set.status();
  await expect
    .poll(fromA)
    .toMatchObject([{ msg: 'shards moved', shards, count: 8, to: 'b', reason: 'pod_ended', epoch }]);
});
