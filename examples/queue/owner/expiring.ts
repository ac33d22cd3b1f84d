import type { DurableShard } from 'shardset/client';
import { ascending, forEachYielding } from './yielding.js';

export type Dated<T> = T & { at: number };

/** Rows that are dropped some time after they were written. */
export class ExpiringRows<T extends object> {
  /** Oldest first. */
  private readonly rows = new Map<string, Dated<T>>();

  constructor(
    private readonly shard: DurableShard,
    private readonly prefix: string,
    private readonly keepMs: () => number,
  ) {}

  load(stored: [string, Dated<T>][]): Promise<void> {
    return forEachYielding(
      ascending(stored, ([, { at }]) => at),
      ([id, row]) => this.rows.set(id, row),
    );
  }

  get size(): number {
    return this.rows.size;
  }

  get nextExpiry(): number {
    return (this.rows.values().next().value?.at ?? Infinity) + this.keepMs();
  }

  get(id: string): Dated<T> | undefined {
    const row = this.rows.get(id);
    return row && row.at + this.keepMs() > this.shard.now() ? row : undefined;
  }

  async payloadOf<Payload>(id: string): Promise<Payload | undefined> {
    return (await this.shard.payloads<Payload>([this.prefix + id]))[0];
  }

  set(id: string, value: T, payload?: unknown): void {
    const row = { ...value, at: this.shard.now() };
    this.rows.delete(id);
    this.rows.set(id, row);
    this.shard.put(this.prefix + id, row, payload);
  }

  delete(id: string): void {
    if (this.rows.delete(id)) this.shard.delete(this.prefix + id);
  }

  /** Drops up to `most` that have expired, or that are more than `maxRows`. */
  sweep(most: number, maxRows = Infinity): void {
    const oldestKept = this.shard.now() - this.keepMs();
    for (const [id, { at }] of this.rows) {
      if (most === 0 || (at > oldestKept && this.rows.size <= maxRows)) return;
      this.delete(id);
      most--;
    }
  }
}
