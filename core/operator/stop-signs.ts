import { podUidOf } from '../member/record.js';
import type { AssignedMember } from '../resource/assignments.js';
import { DEFAULT_GRACE_SECONDS, type StopSign } from '../resource/status.js';
import { waitCoveringMs } from '../time/durations.js';
import type { Pass } from './pass.js';
import { livenessOf } from './liveness.js';

/** The kubelet looks for deleted pods every 2 s, and gives a container 2 s more when the grace period is up. */
const KUBELET_EXTRA_MS = 4000;

/** What the status keeps of a member's pod, so that any leader can still find a stop sign once the pod is gone. */
export type MemberNode = Pick<AssignedMember, 'node' | 'nodeSeen' | 'graceSeconds'>;
export type Subject = MemberNode & Pick<AssignedMember, 'id' | 'pod' | 'leaseSeconds' | 'stopSign'>;

/**
 * In a larger set only the witnesses' rows have a `MemberNode`, to bound the status. That is enough: once the witnesses
 * are known to have stopped, any member can be failed over.
 */
export const MAX_MEMBERS_WITH_NODES = 256;
export const NO_MEMBER_NODE: MemberNode = { node: undefined, nodeSeen: undefined, graceSeconds: undefined };

export function nodeOf({ id, node }: Pick<Subject, 'id' | 'node'>, { pods }: Pass): string {
  return node ?? pods.get(podUidOf(id))?.node ?? '';
}

export function memberNodeOf(member: Subject, pass: Pass): MemberNode {
  const pod = pass.pods.get(podUidOf(member.id));
  const node = nodeOf(member, pass) || undefined;
  const state = pass.memory.evidence.nodes.get(node ?? '')?.state ?? 'missing';
  // It never shrinks: the kubelet may be acting on the longer one.
  const graceSeconds = Math.max(
    member.node === undefined ? 0 : (member.graceSeconds ?? DEFAULT_GRACE_SECONDS),
    pod?.graceSeconds ?? 0,
  );
  return {
    node,
    nodeSeen: member.nodeSeen ?? (state !== 'missing' || undefined),
    graceSeconds: node === undefined || graceSeconds === DEFAULT_GRACE_SECONDS ? undefined : graceSeconds,
  };
}

function nodeSignOf(member: Subject, pass: Pass): StopSign | undefined {
  const { memory } = pass;
  const observed = memory.observedLeases.get(member.id);
  if (observed?.lease.isNodeDeleted) return 'NodeDeleted';
  const reading = memory.evidence.nodes.get(nodeOf(member, pass));
  if (!reading || reading.atMs < (observed?.renewedAtMs ?? -Infinity)) return undefined;
  if (reading.state === 'outOfService') return 'NodeOutOfService';
  // A missing node counts as deleted only if it was once seen. Otherwise it may just be hidden from this operator.
  return reading.state === 'missing' && member.nodeSeen ? 'NodeDeleted' : undefined;
}

/** Whether the kubelet has learnt that the member's pod is deleted, and has had the grace period to stop it. */
function wasStoppedByKubelet(
  { id, node, graceSeconds = DEFAULT_GRACE_SECONDS }: Subject,
  pass: Pass,
): boolean {
  const { memory, pods, deadlines, nowMs } = pass;
  const { evidence } = memory;
  const podUid = podUidOf(id);
  if (node === undefined || pods.has(podUid) || memory.podEnds.get(podUid) !== 'gone') return false;
  const goneAtMs = memory.since(`gone ${id}`, nowMs);
  const graceMs = waitCoveringMs(graceSeconds * 1000 + KUBELET_EXTRA_MS);

  // A kubelet hears of its pods in order, so one that has started a later pod has heard of the deletion.
  const deletedAtMs = evidence.deletedAtMs.get(podUid) ?? goneAtMs;
  const hasStartedLaterPod = [...evidence.boundAtMs].some(
    ([uid, atMs]) => atMs > deletedAtMs && pods.get(uid)?.node === node && pods.get(uid)?.running,
  );
  if (hasStartedLaterPod && deadlines.passedOrSchedule(memory.since(`later pod ${id}`, nowMs) + graceMs))
    return true;

  const heardAfterMs = evidence.nodes.get(node)?.heardAfterMs ?? -Infinity;
  if (heardAfterMs < goneAtMs) return false;
  return heardAfterMs >= memory.since(`kubelet in touch ${id}`, nowMs) + graceMs;
}

/**
 * What Kubernetes says, if anything, to show that a member is not running. A renewal by the member cancels every such
 * sign but `PodFinished`.
 */
export function stopSignOf(member: Subject, pass: Pass): string | undefined {
  const { evidence, podEnds } = pass.memory;
  const podUid = podUidOf(member.id);
  const isFinished = pass.pods.get(podUid)?.finished ?? evidence.finishedPods.has(podUid);
  const podSign: StopSign | undefined = isFinished ? 'PodFinished' : undefined;
  if (livenessOf(member.id, pass) === 'renewing') return podSign;
  const sign = nodeSignOf(member, pass) ?? member.stopSign ?? podSign;
  if (sign) return sign;
  if (podEnds.get(podUid) === 'gone' && !evidence.lastStateKnown.has(podUid))
    pass.checks.push({ kind: 'readPodHistory', pod: member.pod, podUid });
  return wasStoppedByKubelet(member, pass) ? ('PodStopped' satisfies StopSign) : undefined;
}

/**
 * Whether the sign can be acted on yet. `PodFinished` waits one lease, because a kubelet that restarts and rejects a
 * pod reports it Failed some seconds before it has killed it.
 */
export function isSignInForce({ id, leaseSeconds }: Subject, sign: string | undefined, pass: Pass): boolean {
  if (sign !== ('PodFinished' satisfies StopSign)) return sign !== undefined;
  return pass.deadlines.passedOrSchedule(
    pass.memory.since(`finished ${id}`, pass.nowMs) + leaseSeconds * 1000,
  );
}
