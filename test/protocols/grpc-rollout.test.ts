import { expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { Channel, GrpcApp } from '../support/grpc.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);

test('a rollout of every pod under load fails no unary call, and runs none twice', async () => {
  const [set, app] = [await context.newSet(), new GrpcApp()];
  const [sender, pods] = await Promise.all([
    set.addProxy('sender'),
    Promise.all(['old-0', 'old-1', 'old-2'].map((name) => app.addPod(set, name))),
    set.startOperator(),
  ]);
  await set.create({ shards: 12, failover: { leaseSeconds: 300 } });
  await set.converged();
  const channel = new Channel(set.scope, sender.url);
  const [failures, answeredBy] = [[], new Set()];
  let [made, isRolling] = [0, true];
  const caller = async () => {
    while (isRolling) {
      // One message in ten is too long for a sidecar to hold.
      const message = Buffer.alloc(made % 10 === 0 ? 100_000 : 100);
      const outcome = await channel.ask('Who', message, { 'shardset-key': `key${made++ % 100}` });
      if (outcome.status === 'OK') answeredBy.add(outcome.text);
      else failures.push(outcome);
    }
  };
  const callers = Array.from({ length: 8 }, caller);
  set.scope.defer(() => (isRolling = false));
  await expect.poll(() => answeredBy.size).toBe(pods.length);
  for (const [index, old] of pods.entries()) {
    await app.addPod(set, `new-${index}`);
    expect(await old.terminate()).toMatchObject({ drained: true, code: 0 });
    await old.grpc.stop();
  }
  await set.converged();
  await expect.poll(() => answeredBy.size).toBe(2 * pods.length);
  isRolling = false;
  await Promise.all(callers);
  expect(failures).toEqual([]);
  expect(app.calls).toHaveLength(made);
});
