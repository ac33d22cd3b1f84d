import { TTL_CLOCK_SAVE_MS } from './limits.js';
import { Rows, type RowWriter } from './rows.js';

const ROW_ID = 'ttl';

/**
 * The clock of locks' own TTLs: the time for which a shard has been served, summed over its owners. A new owner
 * goes on from the last stored reading, so a move neither restarts a TTL nor depends on any wall clock. Time
 * that was not stored is lost, which can only make an expiry late.
 */
export class TtlClock {
  private readonly rows: Rows<number>;
  private readonly loadedMs: number;
  private savedMs: number;

  /** `sinceLoadMs` must never outrun real time. */
  constructor(
    writer: RowWriter,
    stored: ReadonlyMap<string, unknown>,
    private readonly sinceLoadMs: () => number,
  ) {
    this.rows = new Rows(writer, 'clock');
    this.loadedMs = new Map(this.rows.from(stored)).get(ROW_ID) ?? 0;
    this.savedMs = this.loadedMs;
  }

  now(): number {
    return this.loadedMs + this.sinceLoadMs();
  }

  /** Stores the reading too, so that the next owner never sees more than `ttlMs` left. */
  deadlineIn(ttlMs: number): number {
    this.save();
    return this.savedMs + ttlMs;
  }

  saveIfDue(): void {
    if (this.now() - this.savedMs >= TTL_CLOCK_SAVE_MS) this.save();
  }

  private save(): void {
    this.savedMs = this.now();
    this.rows.put(ROW_ID, this.savedMs);
  }
}
