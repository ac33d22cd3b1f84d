import { RoutingSidecar } from '../sdk/sidecar.js';

/** A routing sidecar that tells the checkers what it serves. Some behave as release 0.1.0 does. */
export class TransferSidecar extends RoutingSidecar {
  held = new Set();

  constructor(world, pod) {
    super(world, pod);
    // A pod keeps its image when a container restarts.
    pod.isOld ??= world.random.chance(world.mix.oldShare);
    pod.movesState = world.mix.hasTransfer && !pod.isOld;
    if (pod.isOld) world.note('sidecar of 0.1.0', `${this.name} is of 0.1.0`);
  }

  transferHooks() {
    return this.pod.isOld ? undefined : super.transferHooks();
  }

  onAssignments() {
    // It does not know the field, so its router waits for a releasing shard's next owner.
    if (this.pod.isOld) delete this.cache.current?.spec.handoff.transfer;
    super.onAssignments();
  }

  onAcquired({ shard, epoch }) {
    const { world } = this;
    world.trace?.(`${this.name} serves shard ${shard} at ${epoch}`);
    this.held.add(shard);
    world.checker.acts(this.pod, shard, epoch);
    world.times?.served(shard, epoch);
  }

  onLost(event) {
    this.held.delete(event.shard);
    // Without `transfer`, the last member of a set does not wait for a successor.
    if (!this.world.mix.hasTransfer && this.cache.current.members.length === 1)
      this.world.calls.recordsLost(event.shard);
    super.onLost(event);
  }
}
