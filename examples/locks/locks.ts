import type { Guests } from './guests.js';
import type { History } from './history.js';
import { ABSENCE_MS, MAX_CLAIMS_PER_SHARD, MAX_WAITERS_PER_LOCK } from './limits.js';
import { failure, SESSION_ENDED } from './protocol.js';
import type { Attempt, EndOfHold, Grant, LockView, ReplyTo } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';

interface Claim extends Attempt {
  owner: string;
  /** 0 while it waits. */
  token: number;
  /** Whether its session may know that it holds the lock. Until then, the lock can safely be taken back. */
  isTold: boolean;
}

const NOT_HOLDER = failure('not_holder', 'the lock is not held by this session with this token');

/** The locks of one shard. Each is a line of claims in arrival order, of which the first holds it. */
export class Locks {
  private readonly lines = new Map<string, Claim[]>();
  /** When a call last asked after each claim that has not been told. */
  private readonly lastSeenMs = new Map<Claim, number>();
  private readonly rows: Rows<Claim[]>;
  private claimCount = 0;

  constructor(
    writer: RowWriter,
    stored: ReadonlyMap<string, unknown>,
    private readonly guests: Guests,
    private readonly history: History,
    private readonly onChange: (lock: string) => void,
  ) {
    this.rows = new Rows(writer, 'lock');
    for (const [lock, line] of this.rows.from(stored)) {
      this.lines.set(lock, line);
      for (const claim of line) this.index(claim, 0);
    }
  }

  read(lock: string): LockView {
    const [first, ...waiters] = this.lineOf(lock);
    const holder = first ? { session: first.session, owner: first.owner, token: first.token } : null;
    return { lock, holder, waiters: waiters.length, version: this.history.version };
  }

  /** A repeat finds its claim where it was. One that no longer `waits` takes the lock if it can, or else leaves. */
  acquire(request: Attempt, owner: string, waits: boolean, nowMs: number): ReplyTo<'acquire'> | 'waiting' {
    const { session, lock, attempt } = request;
    if (!this.guests.has(session)) return SESSION_ENDED;
    let claim = this.find(request);
    if (!claim) {
      const line = this.lineOf(lock);
      const refusal = this.guests.refusalOf(request);
      if (refusal) return refusal;
      if (line.length > 0 && !waits) return this.turnAway(request);
      if (line.length > MAX_WAITERS_PER_LOCK || this.claimCount >= MAX_CLAIMS_PER_SHARD) {
        this.guests.finish(request, 'cancelled');
        return failure(
          'full',
          `a lock takes ${MAX_WAITERS_PER_LOCK} waiters, and a shard ${MAX_CLAIMS_PER_SHARD} holders and waiters`,
        );
      }
      claim = { session, lock, attempt, owner, token: 0, isTold: false };
      this.index(claim, nowMs);
      this.save(lock, [...line, claim]);
    }
    if (claim.token > 0) return this.tell(claim);
    if (!waits) return this.turnAway(request);
    this.lastSeenMs.set(claim, nowMs);
    return 'waiting';
  }

  /** Afterwards the attempt holds nothing and never will, even if its acquire has yet to arrive. */
  cancel(request: Attempt): void {
    const claim = this.find(request);
    if (claim) this.remove(claim, 'cancelled');
    else if (!this.guests.refusalOf(request)) this.guests.finish(request, 'cancelled');
  }

  renew(session: string, lock: string, token: number): ReplyTo<'renew'> {
    const claim = this.holding(session, lock, token);
    return claim ? this.tell(claim) : NOT_HOLDER;
  }

  release(session: string, lock: string, token: number): ReplyTo<'release'> {
    const claim = this.holding(session, lock, token);
    if (claim) this.remove(claim, 'released');
    return claim || this.guests.hasReleased(session, lock, token) ? {} : NOT_HOLDER;
  }

  endSession(session: string): void {
    const claims = [...(this.guests.locksOf(session) ?? [])].flatMap((lock) => this.lineOf(lock));
    this.guests.remove(session);
    // From the back, so that a lock does not pass to another claim of the same session.
    for (const claim of claims.reverse()) if (claim.session === session) this.remove(claim, 'session_ended');
  }

  dropAbsent(nowMs: number): void {
    const absent = [...this.lastSeenMs].filter(([, seenMs]) => seenMs + ABSENCE_MS <= nowMs);
    for (const [claim] of absent.reverse()) this.remove(claim, 'abandoned');
  }

  private lineOf(lock: string): Claim[] {
    return this.lines.get(lock) ?? [];
  }

  private find({ session, lock, attempt }: Attempt): Claim | undefined {
    return this.lineOf(lock).find((claim) => claim.session === session && claim.attempt === attempt);
  }

  private holding(session: string, lock: string, token: number): Claim | undefined {
    const [first] = this.lineOf(lock);
    return first?.session === session && first.token === token ? first : undefined;
  }

  private tell(claim: Claim): Grant {
    const { lock, token } = claim;
    if (!claim.isTold) {
      claim.isTold = true;
      this.lastSeenMs.delete(claim);
      this.rows.put(lock, this.lineOf(lock));
    }
    return { lock, token };
  }

  private turnAway(request: Attempt): ReplyTo<'acquire'> {
    const claim = this.find(request);
    if (claim) this.unlink(claim);
    this.guests.finish(request, 'busy');
    return failure('busy', 'the lock is held');
  }

  private index(claim: Claim, nowMs: number): void {
    this.claimCount++;
    this.guests.locksOf(claim.session)?.add(claim.lock);
    if (!claim.isTold) this.lastSeenMs.set(claim, nowMs);
  }

  private remove(claim: Claim, type: EndOfHold): void {
    const { session, lock, owner, token } = claim;
    this.guests.finish(claim, type, token);
    if (token > 0) this.history.append({ type, lock, session, owner, token });
    this.unlink(claim);
  }

  private unlink(claim: Claim): void {
    const { session, lock } = claim;
    const line = this.lineOf(lock).filter((other) => other !== claim);
    this.claimCount--;
    this.lastSeenMs.delete(claim);
    if (!line.some((other) => other.session === session)) this.guests.locksOf(session)?.delete(lock);
    this.save(lock, line);
  }

  /** Grants the lock to the first in line, if it is not already its holder. */
  private save(lock: string, line: Claim[]): void {
    const [first] = line;
    if (first?.token === 0) {
      const token = (first.token = this.history.version + 1);
      this.history.append({ type: 'acquired', lock, session: first.session, owner: first.owner, token });
    }
    if (first) {
      this.lines.set(lock, line);
      this.rows.put(lock, line);
    } else {
      this.lines.delete(lock);
      this.rows.delete(lock);
    }
    this.onChange(lock);
  }
}
