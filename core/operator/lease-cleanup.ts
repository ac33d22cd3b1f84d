import { podUidOf } from '../member/record.js';
import type { AssignedMember } from '../resource/assignments.js';
import { renewEveryMs } from '../time/durations.js';
import type { Notice, Pass } from './pass.js';

/** Deletes the Leases of pods that are gone, once no decision rests on them. */
export function collectLeases(stillNeeded: ReadonlySet<string>, pass: Pass): void {
  for (const { lease, current } of pass.memory.observedLeases.values()) {
    if (!current || stillNeeded.has(lease.id) || pass.pods.has(lease.podUid)) continue;
    const { pod, podUid } = lease;
    pass.checks.push(
      pass.memory.podEnds.has(podUid) ? { kind: 'deleteLease', lease } : { kind: 'readPod', pod, podUid },
    );
  }
}

/**
 * When a member reports that it cannot reach another, that pod is read at once. The report itself is no evidence that
 * the pod has stopped. It gets an Event only if the pod goes on renewing, since a failover has its own.
 */
export function followUpReports(members: readonly AssignedMember[], pass: Pass): Notice[] {
  const reporters = new Map<string, string>();
  for (const { lease, current } of pass.memory.observedLeases.values()) {
    if (current) for (const suspect of lease.suspects) reporters.set(suspect, lease.pod);
  }
  return members.flatMap(({ id, pod }): Notice[] => {
    const reporter = reporters.get(id);
    if (reporter === undefined) return [];
    const { memory, deadlines, nowMs } = pass;
    const [reason, what] = ['PeerUnreachable', `${reporter} cannot reach ${pod}`];
    const sinceMs = memory.since(`reported ${id}`, nowMs);
    const observed = memory.observedLeases.get(id);
    // A report lasts for two renewals, and a plain renewal triggers no pass.
    const isRunning =
      observed !== undefined &&
      deadlines.passedOrSchedule(sinceMs + 1.25 * renewEveryMs(observed.lease.leaseSeconds)) &&
      observed.renewedAtMs > sinceMs &&
      observed.lease.state !== 'Left';
    if (isRunning && memory.isNew(`unreachable ${id}`, nowMs)) {
      const message = `${what}, whose sidecar is running. Check the network between them.`;
      return [{ type: 'Warning', reason, message }];
    }
    if (!memory.isNew(`reported ${id}`, nowMs)) return [];
    pass.checks.push({ kind: 'readPod', pod, podUid: podUidOf(id) });
    return [{ type: 'Normal', reason, message: `${what}.`, logOnly: true }];
  });
}
