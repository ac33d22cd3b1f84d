import type { PendingMove } from '../placement/plan.js';
import type { Freed, MoveReason } from '../resource/moves.js';
import type { Spec } from '../resource/spec.js';
import type { SelectedPods } from './selected-pods.js';
import type { Pass } from './pass.js';

/** The reasons after which a pod may come back. A lapsed lease is not one, since that pod was waited for already. */
const MAY_BE_A_RESTART: readonly MoveReason[] = [
  'app_down',
  'app_restarted',
  'drain',
  'left',
  'replaced',
  'pod_ended',
  'pod_gone',
];

function mayReturn(name: string, spec: Spec, { selected, staying }: SelectedPods): boolean {
  if (spec.maintenance?.drain?.includes(name)) return false;
  if (staying.some((pod) => pod.name === name)) return true;
  // A Deployment never uses a pod's name again.
  return ![...selected.values()].some(({ controller }) => controller?.kind === 'ReplicaSet');
}

/** The pending moves that still hold, with new ones for the shards that are to wait for a restart. */
export function currentPendingMoves(
  freed: readonly Freed[],
  spec: Spec,
  selection: SelectedPods,
  pass: Pass,
): Map<number, PendingMove> {
  const graceMs = spec.placement.restartGraceSeconds * 1000;
  const pendingMoves = new Map(pass.memory.plannedMoves.pendingMoves);
  for (const { from, reason, shards } of freed) {
    if (graceMs === 0 || !MAY_BE_A_RESTART.includes(reason) || !mayReturn(from, spec, selection)) continue;
    // A draining pod stays until another has taken its state. If its shards waited for its restart, neither would move.
    if (reason === 'drain' && spec.handoff.transfer) continue;
    for (const shard of shards) pendingMoves.set(shard, { pod: from, waitUntilMs: pass.nowMs + graceMs });
  }
  for (const [shard, { pod = '', waitUntilMs }] of pendingMoves) {
    if (waitUntilMs === undefined) continue;
    const isCalledOff = graceMs === 0 || spec.maintenance?.drain?.includes(pod);
    if (isCalledOff || pass.deadlines.passedOrSchedule(waitUntilMs)) pendingMoves.delete(shard);
  }
  return pendingMoves;
}
