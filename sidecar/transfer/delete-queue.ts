import { KeyedQueue } from '../../core/data/keyed-queue.js';

const AT_ONCE = 4;
/** A DELETE that takes longer gives its turn up, so that it holds up no other shard. */
const SLOW_MS = 500;

/** The DELETEs that wait for their turn. Those that calls are waiting for go first. */
export class DeleteQueue<T extends { shard: number }> {
  private readonly urgent = new KeyedQueue<number, T>();
  private readonly others = new KeyedQueue<number, T>();
  private running = 0;

  /** `send` must not reject. */
  constructor(private readonly send: (item: T) => Promise<void>) {}

  add(item: T, isUrgent: boolean): void {
    (isUrgent ? this.urgent : this.others).set(item.shard, item);
    if (this.running < AT_ONCE) void this.work();
  }

  private async work(): Promise<void> {
    let isSlow = false;
    const giveTurnUp = (): void => {
      isSlow = true;
      this.running--;
      void this.work();
    };
    this.running++;
    // A member's hook may have added it, and the member's change must end first.
    await Promise.resolve();
    for (;;) {
      const item = this.urgent.shift() ?? this.others.shift();
      if (!item) break;
      const timer = setTimeout(giveTurnUp, SLOW_MS);
      await this.send(item);
      clearTimeout(timer);
      if (isSlow) return;
    }
    this.running--;
  }
}
