import { backoffMs } from '../core/time/durations.js';
import { sleep } from './waiting.js';

export interface RetryOptions {
  maxDelayMs: number;
  signal: AbortSignal | undefined;
  /** Gets each error, and how many have come in a row. It throws to give up, as when a deadline has passed. */
  onFailure: (error: unknown, failures: number) => void;
}

/** Waits longer after each failure, with jitter. Ends early, without an error, when the signal fires. */
export function backOff(failures: number, maxDelayMs: number, signal?: AbortSignal): Promise<void> {
  return sleep(backoffMs(failures, maxDelayMs, Math.random()), signal);
}

/**
 * Calls `attempt` at once, and again after each failure. Resolves to its result, or to nothing if the signal fires first.
 * An attempt that has made progress calls `resetBackoff`, so that its failure counts as the first.
 */
export async function retry<T>(
  attempt: (resetBackoff: () => void) => T | Promise<T>,
  { maxDelayMs, signal, onFailure }: RetryOptions,
): Promise<T | undefined> {
  let failures = 0;
  const resetBackoff = (): void => {
    failures = 0;
  };
  while (!signal?.aborted) {
    try {
      return await attempt(resetBackoff);
    } catch (error) {
      failures++;
      onFailure(error, failures);
    }
    await backOff(failures, maxDelayMs, signal);
  }
  return undefined;
}
