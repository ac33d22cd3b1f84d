import { declareDeadWitnesses } from '../administrator.js';
import { Violation } from '../checker.js';

export const LOOK_EVERY_MS = 250;
const SETTLE_WITHIN_MS = 150_000;

export async function until(world, isDone) {
  while (!isDone()) await world.sleep(LOOK_EVERY_MS);
}

export async function untilServed(world, serves = ({ app }, shard) => app.epochFor(shard)) {
  const { cluster } = world;
  const deadlineMs = world.nowMs + SETTLE_WITHIN_MS;
  const isServed = (_, shard) => cluster.running.some((pod) => serves(pod, shard));
  await until(world, () => {
    if (world.nowMs > deadlineMs) throw new Violation('convergence', 'the shards are not all served');
    if (!world.set) return false;
    declareDeadWitnesses(world);
    const isMoving = world.set.status?.members.some(({ releasing }) => releasing) ?? true;
    // A sidecar that has not read the set yet is not ready, which the simulated kubelet cannot tell.
    const haveJoined = cluster.running.every(({ sidecar }) => sidecar.member?.hasJoined);
    return (
      cluster.isSettled && haveJoined && !isMoving && Array.from({ length: world.shards }).every(isServed)
    );
  });
}
