// A shard measures the time left after our message to it was sent. So counting that time from the sending, on this
// pod's monotonic clock, gives a deadline that is never later than the real one.

/** `undefined` is unknown: the shard did not respond, or its owner runs 0.1.0. */
export type Deadline = number | undefined;

export interface TimeLeft {
  expiresInSeconds?: number;
  /** How long after the request's arrival `expiresInSeconds` was measured. */
  waitedSeconds?: number;
}

/** A `leftMs` of `null` is no limit. */
export const deadlineOf = (sentAtMs: number, leftMs: number | null | undefined): Deadline =>
  leftMs === undefined ? undefined : sentAtMs + (leftMs ?? Infinity);

export const earlierOf = (a: Deadline, b: Deadline): Deadline =>
  a === undefined || b === undefined ? undefined : Math.min(a, b);

const secondsRoundedDown = (ms: number): number => Math.max(0, Math.floor(ms)) / 1000;

export const timeLeft = (deadline: Deadline, nowMs: number): TimeLeft =>
  deadline === undefined ? {} : { expiresInSeconds: secondsRoundedDown(deadline - nowMs) };

/** The sum of the two figures, counted from `arrivedAtMs` or earlier, does not pass the deadline. */
export function timeLeftAfterWait(deadline: Deadline, arrivedAtMs: number, nowMs: number): TimeLeft {
  if (deadline === undefined) return {};
  const waitedSeconds = secondsRoundedDown(Math.min(nowMs, deadline) - arrivedAtMs);
  return { ...timeLeft(deadline, nowMs), waitedSeconds };
}
