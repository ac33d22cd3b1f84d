import type { Assignments } from '../../core/resource/assignments.js';
import { ORDINARY_STARTS, unpackStarts } from '../../core/resource/transfers.js';

const NO_OWNER = -1;
const MAX_SHARES = 8;
const WORST_FIRST = ['lost', 'moving', 'warm'] as const;

/** One or more shards in a row. What is amiss with any of them shows in the cell. */
export interface Cell {
  /** An index into `members`, or -1 if a shard has no owner. Pods that share cells take turns, in proportion. */
  member: number;
  /** If the shards do not all have one owner: `[member, shards]` for those with the most. */
  shares?: [number, number][];
  releasing: boolean;
  postponed: boolean;
  silent: boolean;
  /** With `handoff.transfer`: the last owner's memory is on its way, has arrived, or did not. */
  state?: (typeof WORST_FIRST)[number];
}

/** A cell for each `step` shards, from `first` up to but not including `end`. */
export function cellsOf(set: Assignments, first: number, end: number, step: number): Cell[] {
  const { spec, status, members, owners, transfers, postponed } = set;
  const indexes = new Map(members.map((member, index) => [member, index]));
  const starts = unpackStarts(status?.starts);
  const stateOf = (shard: number): Cell['state'] => {
    const result = starts.get(shard);
    if (result === undefined) return transfers.has(shard) ? 'moving' : undefined;
    if (result === 'warm') return result;
    return ORDINARY_STARTS.includes(result) ? undefined : 'lost';
  };
  /** By member: how many cells it is owed. Any fixed choice of shard would alias with a placement of that period. */
  const owed = new Map<number, number>();
  const owedTo = (member: number): number => owed.get(member) ?? 0;

  return Array.from({ length: Math.ceil((end - first) / step) }, (_, index): Cell => {
    const from = first + index * step;
    const shards = Array.from({ length: Math.min(step, end - from) }, (_each, offset) => from + offset);
    const counts = new Map<number, number>();
    for (const shard of shards) {
      const owner = owners[shard];
      const member = (owner && indexes.get(owner)) ?? NO_OWNER;
      counts.set(member, (counts.get(member) ?? 0) + 1);
    }
    let member = NO_OWNER;
    if (!counts.has(NO_OWNER)) {
      for (const [each, count] of counts) owed.set(each, owedTo(each) + count / shards.length);
      member = [...counts.keys()].reduce((most, each) => (owedTo(each) > owedTo(most) ? each : most));
      owed.set(member, owedTo(member) - 1);
    }
    const weightOf = ([each, count]: [number, number]): number => (each === member ? Infinity : count);
    const shares = [...counts].sort((a, b) => weightOf(b) - weightOf(a)).slice(0, MAX_SHARES);
    const states = spec.handoff.transfer && shards.map(stateOf);
    return {
      member,
      ...(counts.size > 1 && { shares: shares.sort(([a], [b]) => a - b) }),
      releasing: shards.some((shard) => owners[shard]?.releasing.has(shard)),
      postponed: shards.some((shard) => postponed.has(shard)),
      silent: shards.some((shard) => owners[shard]?.state === 'Silent'),
      ...(states && { state: WORST_FIRST.find((state) => states.includes(state)) }),
    };
  });
}
