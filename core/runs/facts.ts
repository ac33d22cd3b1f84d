import { controllerOf, type CustomObject, type KubeObject } from '../kube/objects.js';
import { childCount, detailedStateOf, type ParkReason, type Range, type DetailedState } from './range.js';
import { parseRangeName, readRangeIfSound } from './range-object.js';

/** What the operator keeps of a range. */
export interface RangeFacts extends Pick<
  Range,
  'id' | 'parent' | 'start' | 'end' | 'state' | 'halted' | 'epoch' | 'renewals' | 'retries'
> {
  detailedState: DetailedState;
  parkReason: ParkReason | undefined;
  children: number;
  /** Their ids. */
  unpublished: string[];
}

export interface KnownRange extends KubeObject {
  run: string;
  runUid: string | undefined;
  /** Absent if the range is unreadable. */
  facts: RangeFacts | undefined;
}

function factsOf(range: Range): RangeFacts {
  const { id, parent, start, end, state, halted, epoch, renewals, retries } = range;
  const { parked, splits, unpublished = [] } = range;
  return {
    ...{ id, parent, start, end, state, halted, epoch, renewals, retries },
    detailedState: detailedStateOf(range),
    parkReason: parked?.reason,
    children: childCount(splits),
    unpublished: unpublished.map((child) => child.id),
  };
}

export function knownRange(object: CustomObject): KnownRange {
  const { name, namespace, uid, resourceVersion } = object.metadata;
  const range = readRangeIfSound(object);
  return {
    metadata: { name, namespace, uid, resourceVersion },
    run: parseRangeName(name).run,
    runUid: range?.runUid ?? controllerOf(object)?.uid,
    facts: range && factsOf(range),
  };
}

export const RANGE_EVENTS = [
  'claimed',
  'renewed',
  'freed',
  'expired',
  'split',
  'done',
  'parked',
  'unparked',
] as const;
export type RangeEvent = (typeof RANGE_EVENTS)[number];

/** What one write did. `expired` is a lease that counts as a retry, and `freed` is any other that ended. */
export function eventBetween(before: RangeFacts, after: RangeFacts): RangeEvent | undefined {
  if (after.children > before.children) return 'split';
  if (after.state !== before.state) {
    if (after.state === 'Done') return 'done';
    return after.state === 'Parked' ? 'parked' : 'unparked';
  }
  if (after.epoch > before.epoch) return 'claimed';
  if (after.retries > before.retries) return 'expired';
  if (after.detailedState !== before.detailedState) return 'freed';
  return after.renewals > before.renewals ? 'renewed' : undefined;
}
