import { ATTEMPTS_REMEMBERED } from './limits.js';
import { failure, type Attempt, type EndOfHold, type Failure } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';

/** A session with no lock here is checked only so that its row can be deleted. */
const IDLE_CHECK_MS = 60_000;

interface Finished {
  lock: string;
  attempt: number;
  how: EndOfHold | 'busy';
  token?: number;
}

interface RegistrationRow {
  finished: Finished[];
  /** The highest attempt that has dropped out of `finished`. */
  forgotten: number;
}

interface Registration {
  row: RegistrationRow;
  checkAtMs: number;
  /** The locks that it holds or waits for. */
  locks: Set<string>;
}

/** The sessions that use one shard's locks, and the attempts that they have finished, which must never run again. */
export class RegisteredSessions {
  private readonly registrations = new Map<string, Registration>();
  private readonly rows: Rows<RegistrationRow>;

  constructor(writer: RowWriter, stored: ReadonlyMap<string, unknown>) {
    // The name under which 0.1.0 stores and reads these rows.
    this.rows = new Rows(writer, 'guest');
    for (const [id, row] of this.rows.from(stored))
      this.registrations.set(id, { row, checkAtMs: 0, locks: new Set() });
  }

  get size(): number {
    return this.registrations.size;
  }

  has(session: string): boolean {
    return this.registrations.has(session);
  }

  locksOf(session: string): Set<string> | undefined {
    return this.registrations.get(session)?.locks;
  }

  add(session: string, checkAtMs: number): void {
    const row = { finished: [], forgotten: 0 };
    this.registrations.set(session, { row, checkAtMs, locks: new Set() });
    this.rows.put(session, row);
  }

  remove(session: string): void {
    if (this.registrations.delete(session)) this.rows.delete(session);
  }

  postpone(session: string, checkAtMs: number): void {
    const registration = this.registrations.get(session);
    if (registration) registration.checkAtMs = checkAtMs;
  }

  /** Those that may have expired. Only their own shards can tell. */
  *due(nowMs: number): Generator<string> {
    for (const [session, { checkAtMs, locks }] of this.registrations)
      if (checkAtMs + (locks.size > 0 ? 0 : IDLE_CHECK_MS) <= nowMs) yield session;
  }

  finish({ session, lock, attempt }: Attempt, how: Finished['how'], token?: number): void {
    const row = this.registrations.get(session)?.row;
    if (!row) return;
    row.finished.push({ lock, attempt, how, token });
    for (const old of row.finished.splice(0, row.finished.length - ATTEMPTS_REMEMBERED))
      row.forgotten = Math.max(row.forgotten, old.attempt);
    this.rows.put(session, row);
  }

  /** The response to an attempt that has finished, or may have. */
  refusalOf({ session, lock, attempt }: Attempt): Failure | undefined {
    const row = this.registrations.get(session)?.row;
    const how = row?.finished.find((each) => each.lock === lock && each.attempt === attempt)?.how;
    if (how === 'busy') return failure('busy', 'the lock was held when this attempt ended');
    if (how === 'expired')
      return failure('attempt_over', "this attempt got the lock, and the lock's TTL ran out");
    if (how) return failure('attempt_over', `this attempt was ${how}: use a higher number`);
    if (row && attempt <= row.forgotten)
      return failure('attempt_over', `this attempt is too old: use a number above ${row.forgotten}`);
    return undefined;
  }

  hasReleased(session: string, lock: string, token: number): boolean {
    const finished = this.registrations.get(session)?.row.finished ?? [];
    return finished.some((each) => each.lock === lock && each.token === token && each.how === 'released');
  }
}
