// What the operator, an administrator or an idle worker may do to a range. A rule with nothing to change returns
// undefined.
import { Problem } from '../errors.js';
import { nextEpoch } from '../resource/epochs.js';
import { checkEpoch, checkLive, unheld } from './changes.js';
import { recall, remember, sign, type Outcome } from './operations.js';
import type { Digest, Range } from './range.js';

export interface Expiry {
  /** The renewal after which a whole lease has passed. */
  epoch: number;
  renewals: number;
  /** Absent if the API server or the operator was away meanwhile, so that the range may not be to blame. */
  maxRetries: number | undefined;
}

export function expire(range: Range, { epoch, renewals, maxRetries }: Expiry): Range | undefined {
  if (!range.holder || range.epoch !== epoch || range.renewals !== renewals) return undefined;
  if (maxRetries === undefined) return unheld(range);
  const freed = { ...unheld(range), retries: range.retries + 1 };
  if (freed.retries <= maxRetries) return freed;
  const detail = `Leases that ran out with no progress between them: ${freed.retries}.`;
  return { ...freed, state: 'Parked', parked: { reason: 'Poisoned', detail } };
}

export function canHalt({ state, halted }: Pick<Range, 'state' | 'halted'>): boolean {
  return !halted && (state === 'Active' || state === 'Parked');
}

export function halt(range: Range): Range | undefined {
  return canHalt(range) ? { ...unheld(range), halted: true } : undefined;
}

export function markPublished(range: Range, ids: ReadonlySet<string>): Range | undefined {
  const rest = range.unpublished?.filter(({ id }) => !ids.has(id)) ?? [];
  if (rest.length === (range.unpublished?.length ?? 0)) return undefined;
  return { ...range, unpublished: rest.length > 0 ? rest : undefined };
}

export function askToSplit(range: Range): Range | undefined {
  return range.holder && !range.splitWanted ? { ...range, splitWanted: true } : undefined;
}

export function unpark(
  range: Range,
  call: { epoch: number; operation: string },
  wallMs: number,
  digest: Digest,
): Outcome {
  const signature = sign(call.operation, { kind: 'unpark', epoch: call.epoch }, digest);
  const first = recall(range, signature);
  if (first) return { operation: first };
  checkLive(range);
  if (range.state !== 'Parked')
    throw new Problem('bad_request', `range ${range.id} is ${range.state}, not Parked`);
  checkEpoch(range, call.epoch);
  const epoch = nextEpoch(range.epoch, wallMs);
  return remember({ ...range, state: 'Active', parked: undefined, retries: 0, epoch }, signature);
}
