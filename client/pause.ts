import { setTimeout } from 'node:timers/promises';
import { backoffMs } from '../core/time.js';

/** Waits longer after each failure. It ends early, without an error, when the signal fires. */
export function backOff(failures: number, maxMs: number, signal?: AbortSignal): Promise<void> {
  return setTimeout(backoffMs(failures, maxMs, Math.random()), undefined, { signal }).catch(() => undefined);
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}
