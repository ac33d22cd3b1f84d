import { podUidOf } from '../member/record.js';
import type { Terms } from '../member/session.js';
import type { FailoverPolicy } from '../resource/spec.js';
import type { Pass } from './pass.js';

/** The proofs that a member has stopped acting. Only these free its shards without its acknowledgement. */
export const ENDINGS = {
  left: 'its sidecar shut down',
  replaced: 'its sidecar restarted or rejoined',
  revoked: 'its lease ran out and was revoked',
  lease_lost: 'it lost its Lease, and a whole lease has passed since',
  pod_ended: 'its containers have ended',
  pod_gone: 'its pod is gone',
} as const;
export type Ending = keyof typeof ENDINGS;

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
