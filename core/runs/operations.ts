// A range records its latest operations, so that a repeated one gets its first result and changes nothing.
import { Problem } from '../errors.js';
import { REMEMBERED_OPERATIONS } from '../limits.js';
import type { Digest, RecordedOperation, Range } from './range.js';

export type Signature = Pick<RecordedOperation, 'id' | 'fingerprint'>;

/** What an operation comes to. Without `next` it is a repeat, and nothing is written. */
export interface Outcome {
  operation: RecordedOperation;
  next?: Range;
}

function sortedFields(_key: string, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** The order of the payload's fields does not count. */
export function sign(operationId: string, payload: object, digest: Digest): Signature {
  return {
    id: digest(JSON.stringify(operationId)),
    fingerprint: digest(JSON.stringify([operationId, payload], sortedFields)),
  };
}

export function firstOf(
  { operations, splits }: Range,
  { fingerprint }: Signature,
): RecordedOperation | undefined {
  return [...operations, ...splits].find((operation) => operation.fingerprint === fingerprint);
}

/** Throws if the id stands for another payload. */
export function recall(range: Range, signature: Signature): RecordedOperation | undefined {
  const first = firstOf(range, signature);
  if (first || ![...range.operations, ...range.splits].some(({ id }) => id === signature.id)) return first;
  throw new Problem(
    'operation_conflict',
    `range ${range.id} has seen this operation id with another payload`,
  );
}

export function remember(range: Range, entry: Omit<RecordedOperation, 'epoch' | 'state'>): Required<Outcome> {
  const operation = { ...entry, epoch: range.epoch, state: range.state };
  const next = entry.children
    ? { ...range, splits: [...range.splits, operation] }
    : { ...range, operations: [...range.operations, operation].slice(-REMEMBERED_OPERATIONS) };
  return { operation, next };
}
