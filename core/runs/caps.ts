import { Problem } from '../errors.js';
import type { RangeFacts } from './facts.js';
import type { RunSpec } from './spec.js';
import { isFinal, type Reservation, type Run, type RunStatus } from './status.js';

/** `checkRoom` for an edit that adds to `openRanges`. It needs the status, so it is a rule on the whole object. */
export const ROOM_RULE = {
  rule:
    '!has(self.spec.openRanges) || !has(self.status) || !has(self.status.openRanges) || ' +
    '(has(oldSelf.spec.openRanges) && size(self.spec.openRanges) <= size(oldSelf.spec.openRanges)) || ' +
    'size(self.spec.openRanges) + self.status.openRanges.children + ' +
    '(has(self.status.reservations) ? self.status.reservations.map(each, each.count).sum() : 0) <= self.spec.maxRanges',
  message: 'with those that splits have made, there are more ranges than maxRanges',
};

/** Spec and status are one object, so an addition and a split cannot both take the last room. */
export function checkRoom({ openRanges, maxRanges }: RunSpec, status: RunStatus | undefined): void {
  const made = openRanges
    ? openRanges.length + (status?.openRanges?.children ?? 0)
    : (status?.ranges.total ?? 0);
  if ((status?.reservations ?? []).reduce((sum, { count }) => sum + count, made) > maxRanges)
    throw new Problem('too_many_ranges', `the run may have ${maxRanges} ranges (spec.maxRanges)`);
}

/**
 * Takes room under the run's cap before a split is written, so that splits at the same time cannot pass it
 * together. Returns nothing if the room is taken already.
 */
export function reserve(spec: RunSpec, status: RunStatus, wanted: Reservation): RunStatus | undefined {
  // Only one split can succeed from a given number of children, so rival attempts share one reservation.
  const isRival = ({ range, after }: Reservation): boolean =>
    range === wanted.range && after === wanted.after;
  const rival = status.reservations?.find(isRival);
  if (rival && rival.epoch >= wanted.epoch && rival.count >= wanted.count) return undefined;
  const merged = {
    ...wanted,
    epoch: Math.max(wanted.epoch, rival?.epoch ?? 0),
    count: Math.max(wanted.count, rival?.count ?? 0),
  };
  const reservations = [...(status.reservations ?? []).filter((each) => !isRival(each)), merged];
  checkRoom(spec, { ...status, reservations });
  return { ...status, reservations };
}

/** Whether the split may still be written, or has been and is not among these facts yet. */
export function isOutstanding({ epoch, after }: Reservation, facts: RangeFacts | undefined): boolean {
  if (!facts) return true;
  const leaseIsOver = facts.epoch > epoch || (facts.epoch === epoch && facts.detailedState !== 'Working');
  return facts.children <= after && !leaseIsOver;
}

/** A live run counts with all the ranges that it may come to have, so that its splits need not ask again. */
export function namespaceShare({ spec, status }: Run): number {
  return isFinal(status?.phase) ? (status?.ranges.total ?? 0) : spec.maxRanges;
}
