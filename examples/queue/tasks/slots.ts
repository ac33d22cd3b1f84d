/** A worker's room for tasks. Queues get it in the order in which they asked, so none starves. */
export class Slots {
  private readonly waiting: { most: number; grant(count: number): void }[] = [];
  private isGrantDue = false;

  constructor(private free: number) {}

  /** Resolves to between 1 and `most` slots. */
  acquire(most: number): Promise<number> {
    return new Promise((grant) => {
      this.waiting.push({ most, grant });
      this.grantSoon();
    });
  }

  release(count: number): void {
    this.free += count;
    this.grantSoon();
  }

  /** Tasks that end together free their slots together, and one receive fills them. */
  private grantSoon(): void {
    if (this.isGrantDue) return;
    this.isGrantDue = true;
    setImmediate(() => {
      this.isGrantDue = false;
      while (this.free > 0) {
        const next = this.waiting.shift();
        if (!next) break;
        const count = Math.min(next.most, this.free);
        this.free -= count;
        next.grant(count);
      }
    });
  }
}
