import { epochOf, type Assignments } from '../resource/assignments.js';
import type { Stamp, Token } from './token.js';

export const REFUSALS = {
  old_epoch: 'the shard is no longer held under this epoch',
  never_granted: 'this epoch was never granted',
  shared: 'the shards of this set are shareable, so none has tokens',
  behind_mark: 'this token, or a newer one, was already admitted for the machine',
} as const;
export type Refusal = keyof typeof REFUSALS;

/** `never_granted` is final only if `assignments` was read after the token arrived. */
export function epochRefusal(token: Token, assignments: Assignments): Refusal | undefined {
  if (assignments.spec.shareable) return 'shared';
  if (token.epoch === epochOf(assignments, token.shard)) return undefined;
  return token.epoch > assignments.lastEpoch ? 'never_granted' : 'old_epoch';
}

/**
 * `floorEpoch` is the highest epoch ever admitted for the shard. `markSequence` is the highest sequence
 * admitted for the machine under the token's own epoch: marks of lower epochs cannot refuse it.
 */
export function markRefusal(stamp: Stamp, floorEpoch: number, markSequence: number): Refusal | undefined {
  // Both comparisons are written so that NaN refuses.
  if (!(stamp.epoch >= floorEpoch)) return 'old_epoch';
  return stamp.sequence > markSequence ? undefined : 'behind_mark';
}
