import { Problem } from '../../core/errors.js';
import type { Budget } from '../../core/routing/budget.js';
import { Bell } from '../../runtime/bell.js';

export interface Waiter {
  waitUntilMs: number;
  bytes: number;
  hungUp?: AbortSignal;
}

/** One holder at a time for each name, in order of arrival. */
export class Turns {
  /** A name is present while it is held, with those who wait for it. */
  private readonly queues = new Map<string, Set<() => void>>();

  constructor(
    private readonly budget: Budget,
    /** For the error: what a name stands for. */
    private readonly subject: string,
  ) {}

  /** Takes its place before it first yields. Returns the function that ends the turn. */
  async take(name: string, waiter: Waiter): Promise<() => void> {
    const queue = this.queues.get(name);
    if (queue) await this.waitIn(queue, waiter);
    else this.queues.set(name, new Set());
    return () => this.passOn(name);
  }

  private async waitIn(queue: Set<() => void>, { waitUntilMs, bytes, hungUp }: Waiter): Promise<void> {
    const leave = this.budget.take(bytes);
    const bell = new Bell();
    const wake = (): void => bell.ring();
    queue.add(wake);
    await bell.sleepUntil(waitUntilMs, hungUp);
    leave();
    // Being taken off the queue is what hands the turn over.
    if (queue.delete(wake))
      throw new Problem('overloaded', `an earlier call for this ${this.subject} has not ended`);
  }

  private passOn(name: string): void {
    const queue = this.queues.get(name);
    const [next] = queue ?? [];
    if (!next) return void this.queues.delete(name);
    queue?.delete(next);
    next();
  }
}
