import { podUidOf } from '../member/record.js';
import type { Assignments } from '../resource/assignments.js';
import type { Pass } from './pass.js';
import type { PodFacts } from './pods.js';

const SIDECAR_START_MS = 5000;

/** The names of the running pods from which no sidecar is a member. Each kind calls for other advice. */
export interface AbsentSidecars {
  /** The pod shows no sign of a sidecar. */
  missing: string[];
  /** It has the container, which has written no Lease for this set. */
  notJoined: string[];
  /** Its sidecar had joined. */
  stopped: string[];
}

export function absentSidecars(set: Assignments, pods: readonly PodFacts[], pass: Pass): AbsentSidecars {
  const { memory, deadlines, nowMs } = pass;
  const isReported = set.status?.conditions.some(({ reason }) =>
    ['SidecarMissing', 'SidecarStopped'].includes(reason),
  );
  const firstPassAtMs = memory.since('first pass', nowMs);
  const absent: AbsentSidecars = { missing: [], notJoined: [], stopped: [] };
  for (const { uid, name, running, hasSidecar } of pods) {
    const lease = memory.holderOf(uid)?.lease;
    if (!running || (lease?.setUid === set.uid && lease.state !== 'Left' && !lease.revoked)) continue;
    const sinceMs = memory.since(`bare ${uid}`, nowMs);
    // A new leader does not wait again before it says what the status says already.
    const isInherited = isReported && sinceMs === firstPassAtMs;
    if (!isInherited && !deadlines.passedOrSchedule(sinceMs + SIDECAR_START_MS)) continue;
    if (lease || set.members.some(({ id }) => podUidOf(id) === uid)) absent.stopped.push(name);
    else (hasSidecar ? absent.notJoined : absent.missing).push(name);
  }
  return absent;
}
