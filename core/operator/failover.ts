import { podUidOf } from '../member/record.js';
import type { Terms } from '../member/lease-hold.js';
import type { Ending } from '../resource/moves.js';
import type { FailoverPolicy } from '../resource/spec.js';
import type { PodEnd } from './memory.js';
import type { Pass } from './pass.js';

export interface FailoverCandidate extends Terms {
  id: string;
  pod: string;
}

export interface FailoverRules {
  policy: FailoverPolicy;
  declaredStopped: ReadonlySet<string>;
  /** Whether no witnesses can have kept the member acting, given that it has not renewed since then. */
  provesLapsed: (memberId: string, silentSinceMs: number, leaseMs: number) => boolean;
}

export function podEndOf(podUid: string, { pods, memory }: Pass): PodEnd | undefined {
  return pods.get(podUid)?.ended ? 'ended' : memory.podEnds.get(podUid);
}

/** The proofs that need no wait. */
export function knownEndingOf(memberId: string, pass: Pass): Ending | undefined {
  const podUid = podUidOf(memberId);
  const lease = pass.memory.observedLeases.get(memberId)?.lease;
  if (lease?.state === 'Left') return 'left';
  if (lease?.revoked) return 'revoked';
  if (pass.memory.holderOf(podUid)?.lease.ended.includes(memberId)) return 'replaced';
  return podEndOf(podUid, pass) === 'ended' ? 'pod_ended' : undefined;
}

/** Returns a proof that the member has stopped, or else asks for the checks that could yield one. */
export function endingOf(member: FailoverCandidate, rules: FailoverRules, pass: Pass): Ending | undefined {
  const known = knownEndingOf(member.id, pass);
  if (known) return known;
  const { memory, deadlines, checks, watchingSinceMs } = pass;
  const podUid = podUidOf(member.id);
  const isGone = podEndOf(podUid, pass) === 'gone';
  // A deleted pod may still be running. Only `Confirmed` moves its shards at once, and relies on the fence to stop it.
  if (isGone && rules.policy === 'Confirmed') return 'pod_gone';
  if (!isGone && !pass.pods.has(podUid)) checks.push({ kind: 'readPod', pod: member.pod, podUid });

  const observed = memory.observedLeases.get(member.id);
  // Under either policy, a second sidecar in the pod means that the kubelet has ended the first.
  const isSaidToBeDead =
    rules.declaredStopped.has(member.id) || (!observed?.current && memory.holderOf(podUid) !== undefined);
  const hasRunOut = (silentSinceMs: number, { leaseSeconds, untimed }: Terms): boolean => {
    const isTimed = rules.policy === 'Lease' && (!untimed || isGone);
    if (!isTimed && !isSaidToBeDead) return false;
    const [sinceMs, leaseMs] = [Math.max(silentSinceMs, watchingSinceMs), leaseSeconds * 1000];
    if (!deadlines.passedOrSchedule(sinceMs + leaseMs)) return false;
    if (isSaidToBeDead || rules.provesLapsed(member.id, sinceMs, leaseMs)) return true;
    // Our own watch may have stalled, which would hide the witnesses' answers too. A fresh read will show that.
    if (memory.isNew(`overdue ${member.id}`, pass.nowMs))
      checks.push({ kind: 'readLease', memberId: member.id });
    return false;
  };

  if (observed?.current) {
    if (hasRunOut(observed.renewedAtMs, observed.lease))
      checks.push({ kind: 'revoke', lease: observed.lease });
    return undefined;
  }
  // The member's Lease is gone or taken. The cache may have missed its last renewal, so the wait starts at a fresh
  // read.
  const lostAtMs = memory.leaseLostAtMs.get(member.id);
  if (lostAtMs === undefined) checks.push({ kind: 'readLease', memberId: member.id });
  return lostAtMs !== undefined && hasRunOut(lostAtMs, member) ? 'lease_lost' : undefined;
}
