import { backoffMs } from '../core/time/durations.js';

/** Ends early, without an error, when the signal fires. */
export function pause(durationMs: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', end);
      resolve();
    };
    const timer = setTimeout(end, durationMs);
    signal?.addEventListener('abort', end);
  });
}

/** Waits longer after each failure. */
export function backOff(failures: number, maxMs: number, signal?: AbortSignal): Promise<void> {
  return pause(backoffMs(failures, maxMs, Math.random()), signal);
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener('abort', () => resolve(), { once: true }));
}

let turn: Promise<void> | undefined;

/** Resolves once the event loop has looked at its sockets. */
export function nextTurn(): Promise<void> {
  return (turn ??= new Promise((resolve) => setImmediate(() => resolve((turn = undefined)))));
}
