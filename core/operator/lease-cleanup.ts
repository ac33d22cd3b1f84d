import { podUidOf } from '../member/record.js';
import type { AssignedMember } from '../resource/assignments.js';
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
 * the pod has stopped.
 */
export function followUpReports(members: readonly AssignedMember[], pass: Pass): Notice[] {
  const reporters = new Map<string, string>();
  for (const { lease, current } of pass.memory.observedLeases.values()) {
    if (current) for (const suspect of lease.suspects) reporters.set(suspect, lease.pod);
  }
  return members.flatMap(({ id, pod }): Notice[] => {
    const reporter = reporters.get(id);
    if (reporter === undefined || !pass.memory.isNew(`reported ${id}`, pass.nowMs)) return [];
    pass.checks.push({ kind: 'readPod', pod, podUid: podUidOf(id) });
    return [{ type: 'Warning', reason: 'PeerUnreachable', message: `${reporter} cannot reach ${pod}.` }];
  });
}
