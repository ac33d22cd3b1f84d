// What one write of the status moved, for the operator's log.
import { append } from '../data/groups.js';
import type { AssignedMember, Assignments } from '../resource/assignments.js';
import { shardsOf, type Freed } from '../resource/moves.js';
import { formatRanges } from '../resource/ranges.js';

export const MAX_MOVE_LINES = 100;
export const MAX_MOVE_LINE_CHARACTERS = 1000;

interface Origin {
  /** Absent if no pod gave the shards up, or if the status no longer says which did. */
  from?: string;
  reason: string;
}

export interface MoveLine extends Origin {
  /** These two are absent while the shards have no new owner. A later line gives it. */
  to?: string;
  epoch?: number;
  /** As ranges, which end in "..." if there are too many. */
  shards: string;
  count: number;
}

export interface MoveLog {
  /** The largest first. */
  lines: MoveLine[];
  /** What had no room. */
  omitted?: { lines: number; count: number };
}

const UNOWNED: Origin = { reason: 'unowned' };
const FAN_OUT: Origin = { reason: 'fan_out' };

function shortRanges(shards: readonly number[]): string {
  const ranges = formatRanges(shards);
  if (ranges.length <= MAX_MOVE_LINE_CHARACTERS) return ranges;
  return `${ranges.slice(0, ranges.lastIndexOf(',', MAX_MOVE_LINE_CHARACTERS))},...`;
}

/** By shard: who gave it up in an earlier write. */
function earlierOrigins({ status }: Assignments): Map<number, Origin> {
  const origins = new Map<number, Origin>();
  for (const move of status?.moves?.toReversed() ?? [])
    for (const shard of shardsOf(move)) origins.set(shard, move);
  return origins;
}

export function moveLogOf(
  before: Assignments,
  { members, freed }: { members: readonly AssignedMember[]; freed: readonly Freed[] },
): MoveLog {
  const origins = new Map<number, Freed>();
  for (const each of freed) for (const shard of each.shards) origins.set(shard, each);
  let earlier: Map<number, Origin> | undefined;
  const originOf = (shard: number): Origin =>
    origins.get(shard) ??
    (before.owners[shard] ? FAN_OUT : ((earlier ??= earlierOrigins(before)).get(shard) ?? UNOWNED));

  const moves: (Omit<MoveLine, 'shards' | 'count'> & { shards: number[] })[] = [];
  const granted = new Set<number>();
  for (const { pod: to, grants } of members) {
    const byOrigin = new Map<Origin, number[]>();
    grants.forEach((epoch, shard) => {
      if (epoch > before.lastEpoch) append(byOrigin, originOf(shard), shard);
    });
    for (const [{ from, reason }, shards] of byOrigin) {
      // All the grants of one write share an epoch.
      moves.push({ shards, from, to, reason, epoch: grants.get(shards[0] ?? 0) });
      for (const shard of shards) granted.add(shard);
    }
  }
  for (const each of freed) {
    const shards = each.shards.filter((shard) => !granted.has(shard) || origins.get(shard) !== each);
    if (shards.length > 0) moves.push({ shards, from: each.from, reason: each.reason });
  }

  moves.sort((a, b) => b.shards.length - a.shards.length);
  const rest = moves.splice(MAX_MOVE_LINES);
  const count = rest.reduce((sum, { shards }) => sum + shards.length, 0);
  return {
    lines: moves.map((move) => ({ ...move, shards: shortRanges(move.shards), count: move.shards.length })),
    omitted: rest.length > 0 ? { lines: rest.length, count } : undefined,
  };
}
