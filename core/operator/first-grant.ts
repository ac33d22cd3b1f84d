import type { MemberLease } from '../member/record.js';
import type { Assignments } from '../resource/assignments.js';
import type { Spec } from '../resource/spec.js';
import { endingOf, podEndOf, knownEndingOf } from './failover.js';
import type { Pass } from './pass.js';
import type { PodFacts } from './pods.js';
import { stateWhileUp, type LiveMember } from './member-list.js';
import { isSignInForce, stopSignOf } from './stop-signs.js';

const SETTLE_MS = 2000;
const LONGEST_FIRST_SETTLE_MS = 20_000;

/** Members of a deleted ShardSet of this name that may not have heard of the deletion. */
export function predecessorsOf(set: Assignments | undefined, pass: Pass): MemberLease[] {
  if (set && set.lastEpoch > 0) return [];
  const unproven = [...pass.memory.observedLeases.values()]
    .map(({ lease }) => lease)
    .filter(
      (lease) => lease.setUid !== set?.uid && lease.state !== 'Proxy' && !knownEndingOf(lease.id, pass),
    );
  const signed = unproven.filter((lease) => isSignInForce(lease, stopSignOf(lease, pass), pass));
  const declaredStopped = new Set([...(set?.declaredStopped ?? []), ...signed.map(({ id }) => id)]);

  // Their witness lists were deleted with the status, so any two of them may be vouching for each other. If the user
  // has deleted their pods as well as the set, we take it that they are not.
  const undeclared = unproven.filter(({ id }) => !declaredStopped.has(id));
  const mayVouch =
    undeclared.length > 1 && undeclared.some(({ podUid }) => podEndOf(podUid, pass) !== 'gone');
  const quietSinceMs = mayVouch ? Infinity : pass.memory.since('predecessors quiet', pass.nowMs);
  const provesLapsed = (_id: string, _sinceMs: number, leaseMs: number): boolean =>
    pass.deadlines.passedOrSchedule(quietSinceMs + leaseMs);
  return unproven.filter((lease) => {
    const policy = lease.untimed ? 'Confirmed' : 'Lease';
    return !endingOf(lease, { policy, declaredStopped, provesLapsed }, pass);
  });
}

/**
 * A member of an earlier set leaves no trace if its Lease was deleted before this leader's election. So a new set's
 * first grant waits until the leader has led for one lease.
 */
export function isTooSoonAfterTakeover({ lastEpoch, spec }: Assignments, pass: Pass): boolean {
  return (
    lastEpoch === 0 && !pass.deadlines.passedOrSchedule(pass.tookOverAtMs + spec.failover.leaseSeconds * 1000)
  );
}

/** Whether to wait a moment for pods that are about to report, instead of giving every shard to the first that did. */
export function isSettling(
  set: Assignments,
  live: readonly LiveMember[],
  pods: readonly PodFacts[],
  pass: Pass,
): boolean {
  const receiving = new Set(live.filter(({ role }) => role === 'receive').map(({ podUid }) => podUid));
  const othersExpected =
    set.lastEpoch === 0
      ? pods.some(({ uid }) => !receiving.has(uid))
      : live.some(({ liveness }) => liveness === 'unproven');
  if (!othersExpected || receiving.size === 0) return false;
  const sinceMs = pass.memory.since('settling', pass.nowMs);
  if (set.lastEpoch > 0) return !pass.deadlines.passedOrSchedule(sinceMs + SETTLE_MS);
  // A large fleet takes a while to join. Granting in the middle of that would move nearly every shard again.
  const quietSinceMs = pass.memory.since(`settling with ${receiving.size}`, pass.nowMs);
  return !pass.deadlines.passedOrSchedule(
    Math.min(quietSinceMs + SETTLE_MS, sinceMs + LONGEST_FIRST_SETTLE_MS),
  );
}

/**
 * Whether to keep shards for a member whose app is about to be seen. A Deployment deletes an old pod as soon
 * as a new one is Ready, and the new one's sidecar may not have probed its app yet.
 */
export function isAboutToReceive({ row, podUid, liveness }: LiveMember, spec: Spec, pass: Pass): boolean {
  const isStarting =
    liveness === 'renewing' && row.state === 'AppDown' && !pass.memory.observedLeases.get(row.id)?.wasActive;
  if (!isStarting || stateWhileUp(row.pod, pass.pods.get(podUid), spec, pass.nodes) !== undefined)
    return false;
  return !pass.deadlines.passedOrSchedule(pass.memory.since(`starting ${row.id}`, pass.nowMs) + SETTLE_MS);
}
