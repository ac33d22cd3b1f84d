import type { Assignments } from '../resource/assignments.js';
import { MOVE_REASONS, type MoveReason } from '../resource/moves.js';
import { formatRanges } from '../resource/ranges.js';
import type { Condition, Move, Status } from '../resource/status.js';

const MAX_CELLS = 1024;

export interface MemberView {
  pod: string;
  address: string;
  revision: string | undefined;
  state: string;
  count: number;
  /** As ranges. */
  shards: string;
  releasing: string;
}

/** A ShardSet as people are shown it. */
export interface SetView {
  name: string;
  shards: number;
  hash: string;
  counts: Status['counts'];
  leader: string | undefined;
  conditions: Condition[];
  members: MemberView[];
  moves: (Move & { explanation: string })[];
  /** A cell for every `step`th shard. `member` is an index into `members`, or -1 for no owner. */
  map: { step: number; cells: { member: number; releasing: boolean }[] };
}

export function explainMove({ reason }: Move): string {
  return Object.hasOwn(MOVE_REASONS, reason) ? MOVE_REASONS[reason as MoveReason] : reason;
}

export function viewOf(
  name: string,
  { spec, status, members, owners }: Assignments,
  maxCells = MAX_CELLS,
): SetView {
  const step = Math.ceil(spec.shards / maxCells);
  const indexes = new Map(members.map((member, index) => [member, index]));
  const cells = Array.from({ length: Math.ceil(spec.shards / step) }, (_, cell) => {
    const owner = owners[cell * step];
    return {
      member: owner ? (indexes.get(owner) ?? -1) : -1,
      releasing: owner?.releasing.has(cell * step) ?? false,
    };
  });
  return {
    name,
    shards: spec.shards,
    hash: spec.hash,
    counts: status?.counts ?? { assigned: 0, unassigned: spec.shards, moving: 0, members: 0 },
    leader: status?.leader.identity,
    conditions: status?.conditions ?? [],
    members: members.map(({ pod, address, revision, state = 'Active', grants, releasing }) => ({
      pod,
      address,
      revision,
      state,
      count: grants.size,
      shards: formatRanges(grants.keys()),
      releasing: formatRanges(releasing),
    })),
    moves: (status?.moves ?? []).map((move) => ({ ...move, explanation: explainMove(move) })),
    map: { step, cells },
  };
}
