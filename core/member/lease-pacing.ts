// Composing a Lease, and the status that follows its write, cost everyone work for every shard of the set.
// So the larger the set, the more changes each write must carry.
import type { Spec } from '../resource/spec.js';
import { renewEveryMs } from '../time/durations.js';

const MIN_SHARDS_TO_PAUSE = 1024;
const SHARDS_PER_PAUSE_MS = 128;
const MIN_PROGRESS_MS = 100;
const SHARDS_PER_PROGRESS_MS = 4;

/** The least time between two writes of the Lease, even if a move is waiting for the second. */
export function leasePauseMs(shards: number, leaseSeconds: number): number {
  if (shards < MIN_SHARDS_TO_PAUSE) return 0;
  return Math.min(shards / SHARDS_PER_PAUSE_MS, renewEveryMs(leaseSeconds) / 2);
}

/** The same for writes that only report how moves have gone. */
export function progressEveryMs({ shards, handoff }: Spec): number {
  if (shards < MIN_SHARDS_TO_PAUSE && !handoff.transfer) return 0;
  return Math.max(MIN_PROGRESS_MS, shards / SHARDS_PER_PROGRESS_MS);
}
