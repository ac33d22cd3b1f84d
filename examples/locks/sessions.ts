import { MAX_SESSIONS_PER_SHARD } from './limits.js';
import { failure, SESSION_ENDED, type Contact, type ReplyTo } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';

interface SessionRow {
  ttlMs: number;
  lastAttempt: number;
  /** By shard, a key that reaches it, so that a close can free the session's locks at once. */
  contacts: Record<number, string>;
}

interface Session {
  row: SessionRow;
  expiresAtMs: number;
}

/**
 * The sessions that live on one shard. Deleting the row is what ends a session, and an id is
 * never opened twice. No deadline is stored: a load gives each a whole TTL, which covers any earlier promise.
 */
export class Sessions {
  private readonly sessions = new Map<string, Session>();
  private readonly rows: Rows<SessionRow>;

  constructor(writer: RowWriter, stored: ReadonlyMap<string, unknown>) {
    this.rows = new Rows(writer, 'session');
    for (const [id, row] of this.rows.from(stored)) this.sessions.set(id, { row, expiresAtMs: row.ttlMs });
  }

  open(id: string, ttlMs: number, nowMs: number): ReplyTo<'open'> {
    if (this.sessions.size >= MAX_SESSIONS_PER_SHARD)
      return failure('full', `a shard keeps at most ${MAX_SESSIONS_PER_SHARD} sessions`);
    const row = { ttlMs, lastAttempt: 0, contacts: {} };
    this.sessions.set(id, { row, expiresAtMs: nowMs + ttlMs });
    this.rows.put(id, row);
    return { ttlMs };
  }

  heartbeat(id: string, nowMs: number): ReplyTo<'heartbeat'> {
    const session = this.findUnexpired(id, nowMs);
    if (!session) return SESSION_ENDED;
    session.expiresAtMs = nowMs + session.row.ttlMs;
    return { ttlMs: session.row.ttlMs };
  }

  /**
   * Notes the number that a client gave its attempt, or gives out a higher one. Those given out end in .5, so that no
   * client can choose the same: two acquires with one number would count as one, and both get the lock.
   */
  number(id: string, given: number | undefined, nowMs: number): ReplyTo<'number'> {
    const session = this.findUnexpired(id, nowMs);
    if (!session) return SESSION_ENDED;
    const { row, expiresAtMs } = session;
    const attempt = given ?? Math.ceil(row.lastAttempt) + 0.5;
    if (attempt > row.lastAttempt) {
      row.lastAttempt = attempt;
      this.rows.put(id, row);
    }
    return { attempt, remainingMs: expiresAtMs - nowMs };
  }

  verify(id: string, contact: Contact | undefined, nowMs: number): ReplyTo<'verify'> {
    const session = this.findUnexpired(id, nowMs);
    if (!session) return SESSION_ENDED;
    if (contact) {
      session.row.contacts[contact.shard] = contact.key;
      this.rows.put(id, session.row);
    }
    return { remainingMs: session.expiresAtMs - nowMs, ttlMs: session.row.ttlMs };
  }

  close(id: string): ReplyTo<'close'> {
    const contacts = Object.values(this.sessions.get(id)?.row.contacts ?? {});
    if (this.sessions.delete(id)) this.rows.delete(id);
    return { contacts };
  }

  expire(nowMs: number): void {
    for (const [id, { expiresAtMs }] of this.sessions) if (expiresAtMs <= nowMs) this.close(id);
  }

  private findUnexpired(id: string, nowMs: number): Session | undefined {
    const session = this.sessions.get(id);
    if (session && session.expiresAtMs <= nowMs) this.close(id);
    return this.sessions.get(id);
  }
}
