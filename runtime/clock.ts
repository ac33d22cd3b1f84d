import type { Instant } from '../core/time/durations.js';

export function monotonicMs(): number {
  return performance.now();
}

export function instant(): Instant {
  return { nowMs: monotonicMs(), wallMs: Date.now() };
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Calls back at a monotonic time. Timers can fire a little early, so callers check the time again. */
export function callAt(atMs: number, callback: () => void): NodeJS.Timeout | undefined {
  if (atMs === Infinity) return undefined;
  return setTimeout(callback, Math.min(LONGEST_TIMER_MS, Math.max(0, Math.ceil(atMs - monotonicMs()))));
}
