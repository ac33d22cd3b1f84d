// What a transfer costs in writes and in memory, with the heap that the chart gives a sidecar.
import { expect, test } from 'vitest';
import { DEFAULT_HEAP_MIB, nodeOptionsFor } from '../../cli/inject/rules/sidecar.js';
import { until } from '../support/http.js';
import { drain, useManySets } from '../support/many-sets.js';
import { leaseWritesOf, startsIn, startWithStates, statesIn } from '../support/many-shards.js';
import { SHARDSET } from '../support/processes.js';

const context = useManySets();
const PATIENT = {
  failover: { leaseSeconds: 300 },
  rebalance: { paused: true },
  handoff: { timeoutSeconds: 600, transfer: {} },
};

async function newSet() {
  const set = await context.newSet();
  set.command = [process.execPath, ...nodeOptionsFor(DEFAULT_HEAP_MIB).split(' '), SHARDSET[1]];
  return set;
}

test('2,048 shards start and move warm, and each write to the API server carries many', async () => {
  const set = await newSet();
  const [from, to] = await startWithStates(set, { shards: 4096, ...PATIENT });
  expect((await drain(from)).body).toEqual({ drained: true });
  expect([await startsIn(to, 'warm'), await statesIn(to)]).toEqual([2048, 4096]);
  // There were 6,144 starts.
  expect((await leaseWritesOf(from)) + (await leaseWritesOf(to))).toBeLessThan(500);
}, 300_000);

test('65,536 starts that all wait for the app fit in the heap', async () => {
  const set = await newSet();
  let deletes = 0;
  const pod = await set.addPod('a', { handler: () => void deletes++ });
  await set.create({ shards: 65_536, ...PATIENT });
  // A slow DELETE gives its turn up, so these come well after the grant.
  await until('the later DELETEs', () => deletes > 8 || !pod.sidecar.alive);
  expect(pod.sidecar.stderr).toBe('');
  expect(pod.sidecar.alive).toBe(true);
});

test('32,768 shards of 65,536 move warm within the heap', { tags: 'long', timeout: 900_000 }, async () => {
  const set = await newSet();
  const [from, to] = await startWithStates(set, { shards: 65_536, ...PATIENT });
  await fetch(`${from.url}/v1/drain`, { method: 'POST' });
  expect([await startsIn(to, 'warm'), await statesIn(to)]).toEqual([32_768, 65_536]);
  expect((await leaseWritesOf(from)) + (await leaseWritesOf(to))).toBeLessThan(2000);
});
