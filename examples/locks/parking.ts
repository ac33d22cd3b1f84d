import { MAX_PARKED_CALLS_PER_SHARD } from './limits.js';

/** The calls that wait for one shard's locks to change. */
export class Parking {
  private readonly wakers = new Map<string, Set<() => void>>();
  private count = 0;

  get isFull(): boolean {
    return this.count >= MAX_PARKED_CALLS_PER_SHARD;
  }

  /** Resolves when the lock changes, the time is up, or the signal fires. */
  park(lock: string, forMs: number, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    const wakers = this.wakers.get(lock) ?? new Set();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', wake);
        wakers.delete(wake);
        if (wakers.size === 0) this.wakers.delete(lock);
        this.count--;
        resolve();
      };
      const timer = setTimeout(wake, forMs);
      signal.addEventListener('abort', wake);
      this.wakers.set(lock, wakers.add(wake));
      this.count++;
    });
  }

  wake(lock: string): void {
    for (const wake of this.wakers.get(lock) ?? []) wake();
  }
}
