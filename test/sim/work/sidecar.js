import { TransferSidecar } from '../transfer/sidecar.js';

export const DOOR_PATH = '/door';

/** Tells the checker of long work, too, what it serves. A path stands in for its front door's port. */
export class WorkSidecar extends TransferSidecar {
  assemble(options, io) {
    const assembly = super.assemble(options, io);
    assembly.frontDoor.run = () => undefined;
    return assembly;
  }

  serve(request, response) {
    if (request.url !== DOOR_PATH) super.serve(request, response);
    // A real door does not listen until its sidecar has read the set, and no Service sends to it before.
    else if (!this.assembly.sets.own.hasLoaded) this.after(1, () => this.serve(request, response));
    else this.assembly.frontDoor.proxy.handle(this.incoming(request, response));
  }

  onAcquired(event) {
    super.onAcquired(event);
    this.world.calls.served(this.pod, event.shard);
  }

  onLost(event) {
    super.onLost(event);
    this.world.calls.lost(this.pod, event.shard);
  }
}
