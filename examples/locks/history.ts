import { EVENTS_KEPT_PER_SHARD, MAX_EVENTS_PER_RESPONSE } from './limits.js';
import { failure, type LockEvent, type ReplyTo } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';

/**
 * The latest changes of holder on one shard, numbered without gaps. A grant's version is its fencing token. The
 * newest event is always kept, so tokens go on rising though a free lock has no row.
 */
export class History {
  private readonly events: LockEvent[];
  private readonly rows: Rows<LockEvent>;

  constructor(writer: RowWriter, stored: ReadonlyMap<string, unknown>) {
    this.rows = new Rows(writer, 'event');
    this.events = Array.from(this.rows.from(stored), ([, event]) => event);
    this.events.sort((a, b) => a.version - b.version);
  }

  get version(): number {
    return this.events.at(-1)?.version ?? 0;
  }

  append(change: Omit<LockEvent, 'version'>): void {
    const event = { version: this.version + 1, ...change };
    this.events.push(event);
    this.rows.put(event.version, event);
    for (const { version } of this.events.splice(0, this.events.length - EVENTS_KEPT_PER_SHARD))
      this.rows.delete(version);
  }

  since(lock: string, after: number): ReplyTo<'watch'> {
    const forgotten = this.version - this.events.length;
    if (after > this.version)
      return failure('bad_request', `version ${after} is still to come: this lock is at ${this.version}`);
    if (after < forgotten)
      return failure(
        'history_gone',
        `changes up to version ${forgotten} are forgotten: read the lock, and watch from its version`,
      );
    const events = this.events.slice(after - forgotten).filter((event) => event.lock === lock);
    const [firstLeftOut] = events.splice(MAX_EVENTS_PER_RESPONSE);
    return { events, version: firstLeftOut ? firstLeftOut.version - 1 : this.version };
  }
}
