import { callAt, monotonicMs } from './clock.js';

/** Lets tasks sleep until something has changed, a deadline has come, or they are cancelled. */
export class Bell {
  private readonly sleepers = new Set<() => void>();

  ring(): void {
    if (this.sleepers.size > 0) for (const wake of [...this.sleepers]) wake();
  }

  sleepUntil(deadlineMs: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', wake);
        this.sleepers.delete(wake);
        resolve();
      };
      const timer = callAt(deadlineMs, wake);
      signal?.addEventListener('abort', wake);
      this.sleepers.add(wake);
    });
  }

  /** Checks the condition at each ring. Returns whether it came to hold in time. */
  async waitFor(condition: () => boolean, timeoutMs: number, signal?: AbortSignal): Promise<boolean> {
    const deadlineMs = monotonicMs() + timeoutMs;
    while (!condition()) {
      if (signal?.aborted || monotonicMs() >= deadlineMs) return false;
      await this.sleepUntil(deadlineMs, signal);
    }
    return true;
  }
}

/** Ends early, without an error, when the signal fires. */
export function sleep(durationMs: number, signal?: AbortSignal): Promise<void> {
  return new Bell().sleepUntil(monotonicMs() + durationMs, signal);
}

/** For conditions that ring no bell. Returns whether the condition came to hold in time. */
export async function pollUntil(
  condition: () => boolean | Promise<boolean>,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<boolean> {
  const deadlineMs = monotonicMs() + timeoutMs;
  while (!(await condition())) {
    if (signal?.aborted || monotonicMs() >= deadlineMs) return false;
    await sleep(25, signal);
  }
  return true;
}
