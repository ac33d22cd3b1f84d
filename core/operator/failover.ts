import { podUidOf } from '../member/record.js';
import type { Terms } from '../member/session.js';
import type { Ending } from '../resource/moves.js';
import type { FailoverPolicy } from '../resource/spec.js';
import type { Pass } from './pass.js';

export interface Candidate extends Terms {
  id: string;
  pod: string;
}

/** Returns a proof that the member has stopped, or else asks for the checks that could yield one. */
export function endingOf(member: Candidate, policy: FailoverPolicy, pass: Pass): Ending | undefined {
  const { memory, deadlines, checks, watchingSinceMs } = pass;
  const podUid = podUidOf(member.id);
  const sighting = memory.sightings.get(member.id);
  const holder = memory.holderOf(podUid);
  const pod = pass.pods.get(podUid);
  const fate = pod?.ended ? 'ended' : memory.podFates.get(podUid);

  if (sighting?.lease.state === 'Left') return 'left';
  if (sighting?.lease.revoked) return 'revoked';
  if (holder?.lease.ended.includes(member.id)) return 'replaced';
  if (fate === 'ended') return 'pod_ended';
  // A pod that is gone may still be running. Only `Confirmed` leaves such a zombie to the fence.
  if (fate === 'gone' && policy === 'Confirmed') return 'pod_gone';
  if (!pod && !fate) checks.push({ kind: 'readPod', pod: member.pod, podUid });

  const isTimed = ({ untimed }: Terms): boolean => policy === 'Lease' && (!untimed || fate === 'gone');
  const hasRunOut = (sinceMs: number, { leaseSeconds }: Terms): boolean =>
    deadlines.reached(Math.max(sinceMs, watchingSinceMs) + leaseSeconds * 1000);

  if (sighting?.current) {
    const { lease, renewedAtMs } = sighting;
    if (isTimed(lease) && hasRunOut(renewedAtMs, lease)) checks.push({ kind: 'revoke', lease });
    return undefined;
  }
  // A cache cannot say when the last renewal was made, so this wait starts at a fresh read.
  const lostAtMs = memory.leaseLostAtMs.get(member.id);
  if (lostAtMs === undefined) checks.push({ kind: 'readLease', memberId: member.id });
  // Under either policy, a second sidecar in the pod means that the kubelet has ended the first.
  else if ((isTimed(member) || holder) && hasRunOut(lostAtMs, member)) return 'lease_lost';
  return undefined;
}
