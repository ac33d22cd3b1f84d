import { MAX_WAITING_CALLS_PER_SHARD } from './limits.js';

/** The calls that wait for one shard's locks to change. */
export class WaitingCalls {
  private readonly listeners = new Map<string, Set<() => void>>();
  private count = 0;

  get isFull(): boolean {
    return this.count >= MAX_WAITING_CALLS_PER_SHARD;
  }

  /** Resolves when the lock changes, the time is up, or the signal fires. */
  wait(lock: string, forMs: number, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    const listeners = this.listeners.get(lock) ?? new Set();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', wake);
        listeners.delete(wake);
        if (listeners.size === 0) this.listeners.delete(lock);
        this.count--;
        resolve();
      };
      const timer = setTimeout(wake, forMs);
      signal.addEventListener('abort', wake);
      this.listeners.set(lock, listeners.add(wake));
      this.count++;
    });
  }

  wake(lock: string): void {
    for (const wake of this.listeners.get(lock) ?? []) wake();
  }
}
