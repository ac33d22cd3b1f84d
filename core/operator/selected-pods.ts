import type { PlanMember } from '../placement/plan.js';
import { keptShards, type AssignedMember } from '../resource/assignments.js';
import { ascending } from '../resource/ranges.js';
import { meetsAll, requirementsOf } from '../resource/selector.js';
import type { Spec } from '../resource/spec.js';
import type { PodFacts } from './pods.js';
import { isNewestStable, outdatedPods, revisionsAreMixed, type WorkloadFacts } from './revisions.js';

/** The pods that a set selects. */
export interface SelectedPods {
  /** By UID. */
  selected: Map<string, PodFacts>;
  /** Those that are not being deleted. */
  staying: PodFacts[];
  /** UIDs. */
  outdated: Set<string>;
  /** How many are of the newest revision, while revisions are mixed. */
  newPods: number | undefined;
  isNewestStable: boolean;
}

export function selectPods(
  spec: Spec,
  pods: Iterable<PodFacts>,
  workloads: readonly WorkloadFacts[],
): SelectedPods {
  const requirements = requirementsOf(spec.selector);
  const matching = [...pods].filter(({ labels }) => meetsAll(requirements, labels));
  const staying = matching.filter(({ terminating }) => !terminating);
  const outdated = outdatedPods(staying, workloads);
  return {
    selected: new Map(matching.map((pod) => [pod.uid, pod])),
    staying,
    outdated,
    newPods: revisionsAreMixed(staying, outdated) ? staying.length - outdated.size : undefined,
    isNewestStable: outdated.size > 0 && isNewestStable(staying, workloads),
  };
}

export function planMember(
  { row, role, podUid }: { row: AssignedMember; role: PlanMember['role']; podUid: string },
  { selected, outdated }: SelectedPods,
): PlanMember {
  return {
    id: row.id,
    pod: row.pod,
    labels: selected.get(podUid)?.labels ?? {},
    state: row.state,
    role,
    newestRevision: !outdated.has(podUid),
    shards: keptShards(row),
    releasing: ascending(row.releasing),
  };
}
