// What a worker may do to a range.
import { Problem } from '../errors.js';
import { nextEpoch } from '../resource/epochs.js';
import { contains } from './bounds.js';
import type { RangeChange } from './calls.js';
import { firstOf, recall, remember, sign, type Outcome, type Signature } from './operations.js';
import { childCount, type Cursor, type Digest, type RangeHolder, type Range } from './range.js';
import { split } from './splits.js';

export interface RangeCaller {
  set: string;
  holder: RangeHolder;
  digest: Digest;
}

/** A range of another set gets the same error as one that does not exist. */
export function noSuchRange(): Problem {
  return new Problem('not_found', "this pod's ShardSet has no such run or range");
}

export function signClaim(operationId: string, { holder, digest }: RangeCaller): Signature {
  return sign(operationId, { kind: 'claim', holder }, digest);
}

/** Returns nothing if the range is not to be had. */
export function claim(
  range: Range,
  operationId: string,
  caller: RangeCaller,
  wallMs: number,
): Outcome | undefined {
  if (range.set !== caller.set) return undefined;
  // The caller did not choose this range, so another operation with the same id on it is no conflict.
  const signature = signClaim(operationId, caller);
  const first = firstOf(range, signature);
  if (first) return { operation: first };
  if (range.state !== 'Active' || range.holder || range.halted) return undefined;
  const held = { ...renewed(range), epoch: nextEpoch(range.epoch, wallMs), holder: caller.holder };
  return remember(held, { ...signature, claimed: { end: range.end, cursor: range.cursor } });
}

export function renewed(range: Range): Range {
  return { ...range, renewals: range.renewals + 1 };
}

export function unheld(range: Range): Range {
  return { ...range, holder: undefined, splitWanted: undefined };
}

export function isHeldBy({ holder }: Range, { podUid, worker }: RangeHolder): boolean {
  return holder?.podUid === podUid && holder.worker === worker;
}

export function checkLive({ halted, run }: Range): void {
  if (halted) throw new Problem('run_ended', `run ${run} was stopped`);
}

export function checkEpoch(range: Range, epoch: number): void {
  if (epoch !== range.epoch) throw new Problem('stale_epoch', `range ${range.id} has another epoch`);
}

function checkFence(range: Range, epoch: number, caller: RangeHolder, isInTime: boolean): void {
  const { id, state, holder } = range;
  if (state !== 'Active') throw new Problem('range_ended', `range ${id} is ${state}`);
  checkLive(range);
  checkEpoch(range, epoch);
  // Only the holder's own sidecar has a clock for the lease. Others learn of its end from the operator.
  if (!holder || (holder.podUid === caller.podUid && !isInTime))
    throw new Problem('lease_expired', `the lease on range ${id} is over`);
  if (!isHeldBy(range, caller)) throw new Problem('not_owner', `another worker holds range ${id}`);
}

function advanced(range: Range, cursor: Cursor | undefined): Range {
  if (!cursor) return range;
  if (!contains(range, cursor.key)) throw new Problem('bad_cursor', `the key is outside range ${range.id}`);
  if (range.cursor && cursor.key < range.cursor.key)
    throw new Problem('bad_cursor', `the key is below the cursor of range ${range.id}`);
  return { ...range, cursor, retries: cursor.key === range.cursor?.key ? range.retries : 0 };
}

function applied(range: Range, call: RangeChange, digest: Digest): Range {
  switch (call.kind) {
    case 'renew':
    case 'checkpoint':
      return renewed(range);
    case 'release':
      return unheld(range);
    case 'complete':
      return { ...unheld(range), state: 'Done' };
    case 'park':
      return { ...unheld(range), state: 'Parked', parked: { reason: call.reason, detail: call.detail } };
    case 'split-replace':
      return { ...unheld(split(range, call, digest)), state: 'Split' };
    case 'split-residual':
      return { ...renewed(split(range, call, digest)), end: call.at, splitWanted: undefined };
  }
}

/** `isInTime` says whether the lease under the range's epoch still runs on the clock of the caller's sidecar. */
export function change(range: Range, call: RangeChange, caller: RangeCaller, isInTime: boolean): Outcome {
  const { set, holder, digest } = caller;
  if (range.set !== set) throw noSuchRange();
  const signature = sign(call.operation, { ...call, worker: undefined, holder }, digest);
  const first = recall(range, signature);
  if (first) return { operation: first };
  checkFence(range, call.epoch, holder, isInTime);
  const next = applied(advanced(range, 'cursor' in call ? call.cursor : undefined), call, digest);
  const children = (next.unpublished?.length ?? 0) - (range.unpublished?.length ?? 0);
  return remember(next, { ...signature, children: children || undefined });
}

/** How many children the range had before this split. */
export function childrenBefore({ splits }: Range, { fingerprint }: Signature): number {
  return childCount(
    splits.slice(
      0,
      splits.findIndex((each) => each.fingerprint === fingerprint),
    ),
  );
}
