import { TransferSidecar } from '../transfer/sidecar.js';

/** Tells the checker of long work, too, what it serves. */
export class WorkSidecar extends TransferSidecar {
  onAcquired(event) {
    super.onAcquired(event);
    this.world.calls.served(this.pod, event.shard);
  }

  onLost(event) {
    super.onLost(event);
    this.world.calls.lost(this.pod, event.shard);
  }
}
