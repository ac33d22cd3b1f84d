import { tiles } from './bounds.js';
import type { RangeFacts } from './facts.js';
import type { Standing } from './range.js';
import type { Part } from './spec.js';
import type { RangeCounts } from './status.js';

export interface Census {
  counts: RangeCounts;
  /** Indexes in the manifest. */
  absentRoots: number[];
  /** Children that were published, and are not there. */
  absentChildren: number;
}

/** Children count from the write that made them, as available until they are published. */
export function takeCensus(manifest: readonly Part[], ranges: ReadonlyMap<string, RangeFacts>): Census {
  const standings: Record<Standing, number> = { Available: 0, Working: 0, Done: 0, Split: 0, Parked: 0 };
  let children = 0;
  let found = 0;
  for (const facts of ranges.values()) {
    standings[facts.standing]++;
    children += facts.children;
    found += facts.unpublished.filter((id) => !ranges.has(id)).length;
    if (facts.parent !== undefined && ranges.has(facts.parent)) found++;
  }
  const { Working: working, Done: done, Split: split, Parked: parked } = standings;
  const total = Math.max(manifest.length + children, ranges.size);
  return {
    counts: { total, available: total - working - done - split - parked, working, done, split, parked },
    absentRoots: [...manifest.keys()].filter((index) => !ranges.has(`${index}`)),
    absentChildren: Math.max(0, children - found),
  };
}

/** The last word before a run is Done: its finished ranges hold each key of the manifest once. */
export function isCovered(manifest: readonly Part[], ranges: ReadonlyMap<string, RangeFacts>): boolean {
  return tiles(
    [...ranges.values()].filter(({ state }) => state === 'Done'),
    manifest,
  );
}
