import { tiles } from './bounds.js';
import type { RangeFacts } from './facts.js';
import type { Manifest, Root } from './manifest.js';
import type { DetailedState } from './range.js';
import type { RangeCounts } from './status.js';

export interface RangeInventory {
  counts: RangeCounts;
  presentRoots: number;
  children: number;
  /** The roots that have no object yet, and may be given one. */
  absentRoots: Root[];
  /** The roots that get no object, because the manifest has a fault for them. */
  refusedRoots: Root[];
  /** Children that were published, and are not there. */
  absentChildren: number;
}

/** Children count from the write that made them, as available until they are published. */
export function inventoryOf(
  { roots, faults }: Manifest,
  ranges: ReadonlyMap<string, RangeFacts>,
): RangeInventory {
  const byState: Record<DetailedState, number> = { Available: 0, Working: 0, Done: 0, Split: 0, Parked: 0 };
  let children = 0;
  let found = 0;
  for (const facts of ranges.values()) {
    byState[facts.detailedState]++;
    children += facts.children;
    found += facts.unpublished.filter((id) => !ranges.has(id)).length;
    if (facts.parent !== undefined && ranges.has(facts.parent)) found++;
  }
  const { Working: working, Done: done, Split: split, Parked: parked } = byState;
  const absent = roots.filter(({ id }) => !ranges.has(id));
  const refusedRoots = absent.filter(({ id }) => faults.has(id));
  const total = Math.max(roots.length - refusedRoots.length + children, ranges.size);
  return {
    counts: { total, available: total - working - done - split - parked, working, done, split, parked },
    presentRoots: roots.length - absent.length,
    children,
    absentRoots: absent.filter(({ id }) => !faults.has(id)),
    refusedRoots,
    absentChildren: Math.max(0, children - found),
  };
}

/** The last check before a run is Done: its finished ranges hold each key of the manifest once. */
export function isCovered({ roots }: Manifest, ranges: ReadonlyMap<string, RangeFacts>): boolean {
  return tiles(
    [...ranges.values()].filter(({ state }) => state === 'Done'),
    roots,
  );
}
