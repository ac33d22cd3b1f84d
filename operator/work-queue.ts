import { backoffMs } from '../core/time/durations.js';
import { callAt, monotonicMs } from '../runtime/clock.js';

const MAX_BACKOFF_MS = 10_000;

export interface WorkQueueOptions {
  concurrency: number;
  /** Returns when to run the key again if nothing adds it sooner. */
  work(key: string): Promise<number>;
  /** Returns the least time to wait before the retry. */
  onError(key: string, error: unknown): number;
  signal: AbortSignal;
}

/** Runs each key one at a time, once for any number of additions. A failing key backs off alone. */
export class WorkQueue {
  private readonly waiting = new Set<string>();
  private readonly running = new Set<string>();
  private readonly timers = new Map<string, NodeJS.Timeout>();
  /** Only keys whose last run failed. While their timer runs, additions wait for it. */
  private readonly failures = new Map<string, number>();
  private scheduled = false;

  constructor(private readonly options: WorkQueueOptions) {
    options.signal.addEventListener('abort', () => this.timers.forEach(clearTimeout), { once: true });
  }

  add(key: string): void {
    if (this.failures.has(key) && this.timers.has(key)) return;
    this.waiting.add(key);
    if (this.scheduled) return;
    this.scheduled = true;
    // Events that arrive together are handled in one run.
    setImmediate(() => {
      this.scheduled = false;
      this.startWaiting();
    });
  }

  private startWaiting(): void {
    for (const key of this.waiting) {
      if (this.options.signal.aborted || this.running.size >= this.options.concurrency) return;
      if (!this.running.has(key)) void this.run(key);
    }
  }

  private async run(key: string): Promise<void> {
    this.waiting.delete(key);
    this.running.add(key);
    clearTimeout(this.timers.get(key));
    this.timers.delete(key);
    let againAtMs: number;
    try {
      againAtMs = await this.options.work(key);
      this.failures.delete(key);
    } catch (error) {
      const failures = (this.failures.get(key) ?? 0) + 1;
      this.failures.set(key, failures);
      this.waiting.delete(key);
      const delayMs = Math.max(
        this.options.onError(key, error),
        backoffMs(failures, MAX_BACKOFF_MS, Math.random()),
      );
      againAtMs = monotonicMs() + delayMs;
    }
    this.running.delete(key);
    if (this.options.signal.aborted) return;
    const timer = callAt(againAtMs, () => {
      this.timers.delete(key);
      this.add(key);
    });
    if (timer) this.timers.set(key, timer);
    this.startWaiting();
  }
}
