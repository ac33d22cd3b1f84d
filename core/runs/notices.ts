import type { Notice } from '../operator/pass.js';
import type { RangeEvent, RangeFacts } from './facts.js';
import type { RunStatus } from './status.js';

const ROUTINE_REASONS = new Set(['CreatingRanges', 'Working', 'AwaitingRanges', 'AllRangesDone', 'Stopping']);

/** One Event for each new reason. */
export function runNotice(
  before: RunStatus | undefined,
  { phase, reason, message }: RunStatus,
): Notice | undefined {
  if (reason === before?.reason) return undefined;
  const type = ROUTINE_REASONS.has(reason) || phase === 'Cancelled' ? 'Normal' : 'Warning';
  return { type, reason: reason === 'Stopped' ? phase : reason, message };
}

/** These name a range by its id alone: its keys, its holder and a worker's words stay out of Events and logs. */
export function rangeNotice(
  event: RangeEvent,
  { id, parkReason, retries, children }: RangeFacts,
): Notice | undefined {
  switch (event) {
    case 'parked':
      return { type: 'Warning', reason: 'RangeParked', message: `Range ${id} is parked: ${parkReason}.` };
    case 'expired':
      return {
        type: 'Warning',
        reason: 'LeaseExpired',
        message: `The worker on range ${id} went silent (retry ${retries}).`,
      };
    case 'unparked':
      return { type: 'Normal', reason: 'RangeUnparked', message: `Range ${id} is Active again.` };
    case 'split':
      return {
        type: 'Normal',
        reason: 'RangeSplit',
        message: `Range ${id} has split (children: ${children}).`,
      };
    default:
      return undefined;
  }
}
