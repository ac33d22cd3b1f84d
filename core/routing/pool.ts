export interface PoolLimits {
  connections: number;
  bytes: number;
}

/** Shedding stops this far under the limit, so that the next byte does not start it again. */
const SHED_TO_SHARE = 7 / 8;

/** Connections of one kind, least recently used first, with the bytes that each holds in memory. */
export class Pool<T> {
  private readonly held = new Map<T, number>();
  private bytes = 0;

  constructor(readonly limits: PoolLimits) {}

  get isFull(): boolean {
    return this.held.size >= this.limits.connections;
  }

  get holdsTooMuch(): boolean {
    return this.bytes > this.limits.bytes;
  }

  get members(): Iterable<T> {
    return this.held.keys();
  }

  /** Adds the connection, or makes it the most recently used. */
  use(connection: T): void {
    const bytes = this.held.get(connection) ?? 0;
    this.held.delete(connection);
    this.held.set(connection, bytes);
  }

  weigh(connection: T, bytes: number): void {
    const before = this.held.get(connection);
    if (before === undefined) return;
    this.bytes += bytes - before;
    this.held.set(connection, bytes);
  }

  remove(connection: T): void {
    this.weigh(connection, 0);
    this.held.delete(connection);
  }

  /** The connections to close, those that hold most first. */
  toShed(): T[] {
    if (!this.holdsTooMuch) return [];
    let excess = this.bytes - this.limits.bytes * SHED_TO_SHARE;
    const shed: T[] = [];
    for (const [connection, bytes] of [...this.held].sort(([, a], [, b]) => b - a)) {
      if (excess <= 0) break;
      shed.push(connection);
      excess -= bytes;
    }
    return shed;
  }
}
