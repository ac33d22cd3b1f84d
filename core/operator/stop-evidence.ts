import type { Lease, Node, ObjectChange } from '../kube/objects.js';
import type { PodFacts } from './pods.js';

const OUT_OF_SERVICE_TAINT = 'node.kubernetes.io/out-of-service';

export interface NodeReading {
  /** When the read was sent. */
  atMs: number;
  state: 'missing' | 'outOfService' | 'notReady' | 'ready';
  /** The kubelet's two heartbeats: in its Lease, and in its Ready condition. */
  heartbeats: (string | undefined)[];
  /** The kubelet of a node that is Ready has sent a heartbeat after this time. */
  heardAfterMs: number;
}

function stateOf(node: Node | undefined): NodeReading['state'] {
  if (!node) return 'missing';
  if (node.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True'))
    return 'ready';
  // Kubernetes, too, believes this taint only on a node that is not Ready.
  return node.spec?.taints?.some(({ key }) => key === OUT_OF_SERVICE_TAINT) ? 'outOfService' : 'notReady';
}

/** What one leader has learnt of a set's pods and nodes that may show that a member is not running. */
export class StopEvidence {
  /** By name. */
  readonly nodes = new Map<string, NodeReading>();
  /** When a read of a node was last refused. */
  nodesForbiddenAtMs = -Infinity;
  /** By UID: the pods that were seen in the phase Failed or Succeeded. */
  readonly finishedPods = new Set<string>();
  /** By UID: the deleted pods whose last state was seen, or can no longer be. */
  readonly lastStateKnown = new Set<string>();
  /** By pod UID: when the watch of pods showed that it was given a node, or was deleted. */
  readonly boundAtMs = new Map<string, number>();
  readonly deletedAtMs = new Map<string, number>();

  /** Trusts only a watch event for a deleted pod's last state and for the order of changes. A list shows neither. */
  sawPod({ object: pod, previous, deleted, asItHappened }: ObjectChange<PodFacts>, nowMs: number): void {
    if (pod.finished) this.finishedPods.add(pod.uid);
    if (deleted) this.deletedAtMs.set(pod.uid, nowMs);
    if (!asItHappened) return;
    if (deleted) this.lastStateKnown.add(pod.uid);
    else if (pod.node && !previous?.node) this.boundAtMs.set(pod.uid, nowMs);
  }

  readNode(name: string, node: Node | undefined, heartbeat: Lease | null, atMs: number): void {
    const before = this.nodes.get(name);
    const state = stateOf(node);
    const heartbeats = [
      heartbeat?.spec?.renewTime,
      node?.status?.conditions?.find(({ type }) => type === 'Ready')?.lastHeartbeatTime,
    ];
    const hasChanged = heartbeats.some((now, index) => now && (before?.heartbeats[index] ?? now) !== now);
    let heardAfterMs = -Infinity;
    if (before && state === 'ready') heardAfterMs = hasChanged ? before.atMs : before.heardAfterMs;
    this.nodes.set(name, { atMs, state, heartbeats, heardAfterMs });
  }

  forgetAllBut(podUids: ReadonlySet<string>, nodeNames: ReadonlySet<string>): void {
    for (const byPod of [this.finishedPods, this.lastStateKnown, this.boundAtMs, this.deletedAtMs])
      for (const uid of byPod.keys()) if (!podUids.has(uid)) byPod.delete(uid);
    for (const name of this.nodes.keys()) if (!nodeNames.has(name)) this.nodes.delete(name);
  }
}
