import { ascending } from '../resource/ranges.js';
import { movesPerInterval, type Spec } from '../resource/spec.js';
import type { SetMemory } from './memory.js';
import type { Pass } from './pass.js';
import { plan } from './planner.js';
import type { LiveMember } from './roster.js';

export interface Placement {
  granted: number;
  even: boolean;
  /** To be stored in the memory once the status is committed. */
  round: SetMemory['round'];
}

function orphansOf(live: readonly LiveMember[], shardCount: number): number[] {
  const owned = new Uint8Array(shardCount);
  for (const { row } of live) for (const shard of row.grants.keys()) owned[shard] = 1;
  return [...owned.keys()].filter((shard) => !owned[shard]);
}

/** Runs the planner within the interval's budget, and writes its plan into the members' rows. */
export function place(
  live: readonly LiveMember[],
  spec: Spec,
  revisions: { outdated: ReadonlySet<string>; mixed: boolean },
  newEpoch: () => number,
  pass: Pass,
): Placement {
  const intervalMs = spec.rebalance.intervalSeconds * 1000;
  const inRound = pass.nowMs < pass.memory.round.startedAtMs + intervalMs;
  const round = inRound ? pass.memory.round : { startedAtMs: pass.nowMs, moves: 0 };
  const resting = spec.rebalance.paused || revisions.mixed;

  const { grants, releases, balancingMoves, even } = plan({
    members: live.map(({ row, role, podUid }) => ({
      id: row.id,
      role,
      shards: ascending(row.grants.keys()).filter((shard) => !row.releasing.has(shard)),
      newestRevision: !revisions.outdated.has(podUid),
    })),
    orphans: orphansOf(live, spec.shards),
    releasingCount: live.reduce(
      (sum, { row, pulse }) => sum + (pulse === 'silent' ? 0 : row.releasing.size),
      0,
    ),
    threshold: spec.rebalance.threshold,
    budget: resting ? 0 : Math.max(0, movesPerInterval(spec) - round.moves),
  });

  let granted = 0;
  for (const { row } of live) {
    for (const shard of releases.get(row.id) ?? []) row.releasing.add(shard);
    for (const shard of grants.get(row.id) ?? []) row.grants.set(shard, newEpoch());
    granted += grants.get(row.id)?.length ?? 0;
  }
  const nextRound =
    balancingMoves > 0 ? { ...round, moves: round.moves + balancingMoves } : pass.memory.round;
  if (!even && !resting) pass.deadlines.reached(nextRound.startedAtMs + intervalMs);
  // With nobody to balance over, as just after an election, there is nothing uneven to report.
  return { granted, even: even || live.every(({ role }) => role !== 'receive'), round: nextRound };
}
