import type { Assignments } from '../resource/assignments.js';
import { meetsAll, requirementsOf } from '../resource/selector.js';
import type { Pass } from './pass.js';
import type { PodFacts } from './pods.js';
import type { WorkloadFacts } from './revisions.js';
import type { SelectedPods } from './selected-pods.js';

/** A workload that is scaled up creates its first pod well within this. */
const FIRST_POD_MS = 5000;

export interface Demand {
  /** The set has no pod that stays, and nothing asks for one. Its shards then lack owners by intent. */
  wantsNoPods: boolean;
  /** That is because its workloads have no replicas, and not because it has no workload. */
  isScaledToZero: boolean;
}

const WANTS_PODS: Demand = { wantsNoPods: false, isScaledToZero: false };

/** Tells a set that was scaled to zero from one whose pods have failed, or cannot be created. */
export function demandFor(
  { spec, status }: Assignments,
  { selected, staying }: SelectedPods,
  workloads: readonly WorkloadFacts[],
  pass: Pass,
): Demand {
  if (staying.length > 0) return WANTS_PODS;
  const { memory, deadlines, nowMs } = pass;
  const pods = [...selected.values()];
  const requirements = requirementsOf(spec.selector);
  const controllers = new Set(pods.map(({ controller }) => controller?.uid));
  const own = workloads.filter(
    ({ metadata, podLabels }) =>
      controllers.has(metadata.uid) || (podLabels && meetsAll(requirements, podLabels)),
  );
  const isStillWanted = ({ controller, finished, isDeleted }: PodFacts): boolean => {
    const workload = own.find(({ metadata }) => metadata.uid === controller?.uid);
    // The Recreate strategy too scales a ReplicaSet to zero, and makes the next only once its pods have ended.
    return workload ? !finished && Boolean(workload.deploymentReplicas) : !isDeleted;
  };
  // Sidecars that run in other pods point to a wrong selector.
  const hasStraySidecars = [...memory.observedLeases.values()].some(
    ({ lease, current }) =>
      current &&
      !['Proxy', 'Left'].includes(lease.state) &&
      !selected.has(lease.podUid) &&
      pass.pods.has(lease.podUid),
  );
  if (hasStraySidecars || pods.some(isStillWanted)) return WANTS_PODS;
  if (own.every(({ replicas }) => replicas === 0))
    return { wantsNoPods: true, isScaledToZero: own.length > 0 };

  const wasScaledToZero = status?.conditions.some(({ reason }) => reason === 'ScaledToZero') ?? false;
  return {
    wantsNoPods: false,
    isScaledToZero:
      wasScaledToZero && !deadlines.passedOrSchedule(memory.since('scaled up', nowMs) + FIRST_POD_MS),
  };
}
