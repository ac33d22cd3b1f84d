import { ATTEMPTS_REMEMBERED } from './limits.js';
import { failure, type Attempt, type EndOfHold, type Failure } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';

/** A session with no lock here is asked after only to be tidied away. */
const IDLE_CHECK_MS = 60_000;

interface Finished {
  lock: string;
  attempt: number;
  how: EndOfHold | 'busy';
  token?: number;
}

interface GuestRow {
  finished: Finished[];
  /** The highest attempt that has dropped out of `finished`. */
  forgotten: number;
}

interface Guest {
  row: GuestRow;
  checkAtMs: number;
  /** The locks that it holds or waits for. */
  locks: Set<string>;
}

/** The sessions that use one shard's locks, and the attempts that they have finished, which must never run again. */
export class Guests {
  private readonly guests = new Map<string, Guest>();
  private readonly rows: Rows<GuestRow>;

  constructor(writer: RowWriter, stored: ReadonlyMap<string, unknown>) {
    this.rows = new Rows(writer, 'guest');
    for (const [id, row] of this.rows.from(stored))
      this.guests.set(id, { row, checkAtMs: 0, locks: new Set() });
  }

  get size(): number {
    return this.guests.size;
  }

  has(session: string): boolean {
    return this.guests.has(session);
  }

  locksOf(session: string): Set<string> | undefined {
    return this.guests.get(session)?.locks;
  }

  admit(session: string, checkAtMs: number): void {
    const row = { finished: [], forgotten: 0 };
    this.guests.set(session, { row, checkAtMs, locks: new Set() });
    this.rows.put(session, row);
  }

  remove(session: string): void {
    if (this.guests.delete(session)) this.rows.delete(session);
  }

  postpone(session: string, checkAtMs: number): void {
    const guest = this.guests.get(session);
    if (guest) guest.checkAtMs = checkAtMs;
  }

  /** Those that may have expired. Only their own shards can tell. */
  *due(nowMs: number): Generator<string> {
    for (const [session, { checkAtMs, locks }] of this.guests)
      if (checkAtMs + (locks.size > 0 ? 0 : IDLE_CHECK_MS) <= nowMs) yield session;
  }

  finish({ session, lock, attempt }: Attempt, how: Finished['how'], token?: number): void {
    const row = this.guests.get(session)?.row;
    if (!row) return;
    row.finished.push({ lock, attempt, how, token });
    for (const old of row.finished.splice(0, row.finished.length - ATTEMPTS_REMEMBERED))
      row.forgotten = Math.max(row.forgotten, old.attempt);
    this.rows.put(session, row);
  }

  /** The answer to an attempt that has finished, or may have. */
  refusalOf({ session, lock, attempt }: Attempt): Failure | undefined {
    const row = this.guests.get(session)?.row;
    const how = row?.finished.find((each) => each.lock === lock && each.attempt === attempt)?.how;
    if (how === 'busy') return failure('busy', 'the lock was held when this attempt ended');
    if (how) return failure('attempt_over', `this attempt was ${how}: use a higher number`);
    if (row && attempt <= row.forgotten)
      return failure('attempt_over', `this attempt is too old: use a number above ${row.forgotten}`);
    return undefined;
  }

  hasReleased(session: string, lock: string, token: number): boolean {
    const finished = this.guests.get(session)?.row.finished ?? [];
    return finished.some((each) => each.lock === lock && each.token === token && each.how === 'released');
  }
}
