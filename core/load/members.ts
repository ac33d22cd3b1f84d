import { addToCount } from '../data/counts.js';
import type { AssignedMember } from '../resource/assignments.js';

/** How many members hold each shard that has several. */
export function sharedCounts(members: readonly Pick<AssignedMember, 'grants'>[]): Map<number, number> {
  const counts = new Map<number, number>();
  for (const { grants } of members) for (const shard of grants.keys()) addToCount(counts, shard, 1);
  return new Map([...counts].filter(([, count]) => count > 1));
}

/** Each member's load, with that of a shared shard split evenly. */
export function memberLoads(
  members: readonly Pick<AssignedMember, 'grants'>[],
  loads: ArrayLike<number>,
): number[] {
  const shared = sharedCounts(members);
  return members.map(({ grants }) =>
    [...grants.keys()].reduce((sum, shard) => sum + (loads[shard] || 0) / (shared.get(shard) ?? 1), 0),
  );
}
