import type { AssignedMember } from '../core/resource/assignments.js';
import { probeHttp } from '../runtime/net.js';
import type { Membership } from './membership.js';

/** Tells the operator, through the member Lease, about peers that this sidecar cannot reach. */
export class PeerReports {
  private readonly probes = new Map<string, Promise<boolean>>();

  constructor(private readonly membership: Membership) {}

  report({ id }: AssignedMember): void {
    this.membership.change((member, nowMs) => member.suspect(id, nowMs));
  }

  /** Returns whether the peer was reported. */
  reportIfUnreachable(peer: AssignedMember): Promise<boolean> {
    const probe =
      this.probes.get(peer.id) ??
      probeHttp(peer.address, '/healthz')
        .then((result) => {
          if (result !== 'ok') this.report(peer);
          return result !== 'ok';
        })
        .finally(() => this.probes.delete(peer.id));
    this.probes.set(peer.id, probe);
    return probe;
  }
}
