import { expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { metric, until } from '../support/http.js';
import { StateApp } from '../support/state-app.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

/** a crashes, and b reports the cold starts of its half while c's are still held up. */
async function crash() {
  const [set, app] = [await context.newSet(), new StateApp()];
  const [operator, a, b, c] = await Promise.all([
    set.startOperator(),
    ...['a', 'b', 'c'].map((name) => set.addPod(name, { handler: app.handlerFor(name) })),
  ]);
  await set.create({ shards: 12, handoff: { transfer: {} } });
  await set.converged();
  const { shards } = (await set.status()).members[0];
  let release;
  const released = new Promise((resolve) => (release = resolve));
  app.faults.DELETE = ({ pod }) => (pod === 'c' ? released : undefined);
  await a.sidecar.end();
  await a.report({ phase: 'Failed', containerStatuses: [{ name: 'app', state: { terminated: {} } }] });
  await until("b's starts", async () =>
    (await set.status()).starts?.some(({ result }) => result === 'failover'),
  );
  const told = async () =>
    (await set.events())
      .filter(({ reason }) => /Failover|ColdStart/.test(reason))
      .map(({ message }) => message);
  return { set, operator, survivors: [b, c], shards, release, told };
}

const coldStartsAt = ({ url }) => metric(url, 'shardset_cold_starts_total{result="failover"}');

test('a crash posts one Failover and one ColdStart, though its shards start at different times', async () => {
  const { set, operator, survivors, shards, release, told } = await crash();
  release();
  await set.converged(survivors);
  await expect.poll(() => coldStartsAt(operator)).toBe(4);
  await expect
    .poll(told)
    .toEqual([
      expect.stringMatching(/^a lost 4 shards/),
      expect.stringContaining(`The start of shard ${shards} was cold`),
    ]);
});

test('a leader that dies before it has told of cold starts leaves them to the next', async () => {
  const { set, operator, release, told } = await crash();
  await operator.end();
  release();
  const next = await set.startOperator();
  await expect.poll(() => coldStartsAt(next)).toBe(4);
  await expect.poll(told).toContainEqual(expect.stringContaining('The start of 4 shards was cold'));
});

test('a start that hangs does not keep the others untold', async () => {
  const { set, told, release } = await crash();
  const cold = (await set.status()).starts.find(({ result }) => result === 'failover');
  await expect
    .poll(told)
    .toContainEqual(expect.stringContaining(`The start of shard ${cold.shards} was cold`));
  release();
});
