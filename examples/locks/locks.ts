import type { RegisteredSessions } from './registered-sessions.js';
import type { History } from './history.js';
import { WAITER_TIMEOUT_MS, MAX_CLAIMS_PER_SHARD, MAX_WAITERS_PER_LOCK } from './limits.js';
import { failure, SESSION_ENDED } from './protocol.js';
import type { Attempt, EndOfHold, Grant, LockView, ReplyTo } from './protocol.js';
import { Rows, type RowWriter } from './rows.js';
import type { TtlClock } from './ttl-clock.js';

interface Claim extends Attempt {
  owner: string;
  /** 0 while it waits. */
  token: number;
  /** Whether its session may know that it holds the lock. Until then, the lock can safely be taken back. */
  isTold: boolean;
  /** The lock's own TTL, which starts at the grant. Without one, it lasts as long as its session. */
  ttlMs?: number;
  /** On the `TtlClock`. Only a holder with a TTL has it. */
  expiresAtMs?: number;
}

export interface ClaimOptions {
  owner: string;
  waits: boolean;
  ttlMs?: number;
}

const NO_TTL = failure(
  'bad_request',
  'ttlSeconds: this lock was acquired without a TTL, and lasts as long as its session',
);
const NOT_HOLDER = failure('not_holder', 'the lock is not held by this session with this token');

/** The locks of one shard. Each is a queue of claims in arrival order, of which the first holds it. */
export class Locks {
  private readonly queues = new Map<string, Claim[]>();
  /** When a call last waited for each claim whose grant has not been delivered. */
  private readonly lastSeenMs = new Map<Claim, number>();
  private readonly holdersWithTtl = new Set<Claim>();
  private readonly rows: Rows<Claim[]>;
  private claimCount = 0;

  constructor(
    writer: RowWriter,
    stored: ReadonlyMap<string, unknown>,
    private readonly registered: RegisteredSessions,
    private readonly history: History,
    private readonly clock: TtlClock,
    private readonly onChange: (lock: string) => void,
  ) {
    this.rows = new Rows(writer, 'lock');
    for (const [lock, queue] of this.rows.from(stored)) {
      this.queues.set(lock, queue);
      for (const claim of queue) this.index(claim, 0);
      // A 0.1.0 owner keeps a waiter's TTL, but does not start it at the grant.
      if (queue[0]) this.startTtl(queue[0]);
    }
  }

  read(lock: string): LockView {
    const [first, ...waiters] = this.queueOf(lock);
    const holder = first ? { session: first.session, owner: first.owner, token: first.token } : null;
    return { lock, holder, waiters: waiters.length, version: this.history.version };
  }

  /** For how long the holder is sure to keep the lock if its session lasts, or `null` if there is no limit. */
  timeLeft(lock: string, nowMs: number): number | null {
    const [holder] = this.queueOf(lock);
    if (!holder) return null;
    const leftMs = Math.min(
      (holder.expiresAtMs ?? Infinity) - this.clock.now(),
      (this.lastSeenMs.get(holder) ?? Infinity) + WAITER_TIMEOUT_MS - nowMs,
    );
    return leftMs === Infinity ? null : Math.max(0, leftMs);
  }

  isNew(request: Attempt): boolean {
    return !this.find(request) && !this.registered.refusalOf(request);
  }

  /** A repeated attempt keeps its place in the queue. If it no longer `waits`, it gets the lock or leaves the queue. */
  acquire(
    request: Attempt,
    { owner, waits, ttlMs }: ClaimOptions,
    nowMs: number,
  ): ReplyTo<'acquire'> | 'waiting' {
    const { session, lock, attempt } = request;
    if (!this.registered.has(session)) return SESSION_ENDED;
    let claim = this.find(request);
    if (!claim) {
      const queue = this.queueOf(lock);
      const refusal = this.registered.refusalOf(request);
      if (refusal) return refusal;
      if (queue.length > 0 && !waits) return this.refuseAsBusy(request);
      if (queue.length > MAX_WAITERS_PER_LOCK || this.claimCount >= MAX_CLAIMS_PER_SHARD) {
        this.registered.finish(request, 'cancelled');
        return failure(
          'full',
          `a lock takes ${MAX_WAITERS_PER_LOCK} waiters, and a shard ${MAX_CLAIMS_PER_SHARD} holders and waiters`,
        );
      }
      claim = { session, lock, attempt, owner, token: 0, isTold: false, ttlMs };
      this.index(claim, nowMs);
      this.save(lock, [...queue, claim]);
    }
    if (claim.token > 0) return this.deliver(claim);
    if (!waits) return this.refuseAsBusy(request);
    this.lastSeenMs.set(claim, nowMs);
    return 'waiting';
  }

  /** Afterwards the attempt holds nothing and never will, even if its acquire has yet to arrive. */
  cancel(request: Attempt): void {
    const claim = this.find(request);
    if (claim) this.remove(claim, 'cancelled');
    else if (!this.registered.refusalOf(request)) this.registered.finish(request, 'cancelled');
  }

  renew(session: string, lock: string, token: number): ReplyTo<'renew'> {
    const claim = this.holding(session, lock, token);
    return claim ? this.deliver(claim) : NOT_HOLDER;
  }

  /** Never brings an expiry forward, so that a late copy cannot take back time that was promised. */
  extend(session: string, lock: string, token: number, ttlMs: number): ReplyTo<'extend'> {
    const claim = this.holding(session, lock, token);
    if (!claim) return NOT_HOLDER;
    if (claim.expiresAtMs === undefined) return NO_TTL;
    claim.expiresAtMs = Math.max(claim.expiresAtMs, this.clock.deadlineIn(ttlMs));
    this.rows.put(lock, this.queueOf(lock));
    return this.deliver(claim);
  }

  release(session: string, lock: string, token: number): ReplyTo<'release'> {
    const claim = this.holding(session, lock, token);
    if (claim) this.remove(claim, 'released');
    return claim || this.registered.hasReleased(session, lock, token) ? {} : NOT_HOLDER;
  }

  endSession(session: string): void {
    const claims = [...(this.registered.locksOf(session) ?? [])].flatMap((lock) => this.queueOf(lock));
    this.registered.remove(session);
    // From the back, so that a lock does not pass to another claim of the same session.
    for (const claim of claims.reverse()) if (claim.session === session) this.remove(claim, 'session_ended');
  }

  dropAbandoned(nowMs: number): void {
    const absent = [...this.lastSeenMs].filter(([, seenMs]) => seenMs + WAITER_TIMEOUT_MS <= nowMs);
    for (const [claim] of absent.reverse()) this.remove(claim, 'abandoned');
  }

  expire(): void {
    const nowMs = this.clock.now();
    const expired = [...this.holdersWithTtl].filter(({ expiresAtMs = Infinity }) => expiresAtMs <= nowMs);
    for (const claim of expired) this.remove(claim, 'expired');
    if (this.holdersWithTtl.size > 0) this.clock.saveIfDue();
  }

  private startTtl(holder: Claim): void {
    if (holder.ttlMs === undefined) return;
    this.holdersWithTtl.add(holder);
    if (holder.expiresAtMs !== undefined) return;
    holder.expiresAtMs = this.clock.deadlineIn(holder.ttlMs);
    this.rows.put(holder.lock, this.queueOf(holder.lock));
  }

  private queueOf(lock: string): Claim[] {
    return this.queues.get(lock) ?? [];
  }

  private find({ session, lock, attempt }: Attempt): Claim | undefined {
    return this.queueOf(lock).find((claim) => claim.session === session && claim.attempt === attempt);
  }

  private holding(session: string, lock: string, token: number): Claim | undefined {
    const [first] = this.queueOf(lock);
    return first?.session === session && first.token === token ? first : undefined;
  }

  private deliver(claim: Claim): Grant {
    const { lock, token } = claim;
    if (!claim.isTold) {
      claim.isTold = true;
      this.lastSeenMs.delete(claim);
      this.rows.put(lock, this.queueOf(lock));
    }
    return { lock, token };
  }

  private refuseAsBusy(request: Attempt): ReplyTo<'acquire'> {
    const claim = this.find(request);
    if (claim) this.unlink(claim);
    this.registered.finish(request, 'busy');
    return failure('busy', 'the lock is held');
  }

  private index(claim: Claim, nowMs: number): void {
    this.claimCount++;
    this.registered.locksOf(claim.session)?.add(claim.lock);
    if (!claim.isTold) this.lastSeenMs.set(claim, nowMs);
  }

  private remove(claim: Claim, type: EndOfHold): void {
    const { session, lock, owner, token } = claim;
    this.registered.finish(claim, type, token);
    if (token > 0) this.history.append({ type, lock, session, owner, token });
    this.unlink(claim);
  }

  private unlink(claim: Claim): void {
    const { session, lock } = claim;
    const queue = this.queueOf(lock).filter((other) => other !== claim);
    this.claimCount--;
    this.holdersWithTtl.delete(claim);
    this.lastSeenMs.delete(claim);
    if (!queue.some((other) => other.session === session)) this.registered.locksOf(session)?.delete(lock);
    this.save(lock, queue);
  }

  /** Grants the lock to the first in the queue, if it is not already its holder. */
  private save(lock: string, queue: Claim[]): void {
    const [first] = queue;
    if (first?.token === 0) {
      const token = this.history.version + 1;
      first.token = token;
      this.history.append({ type: 'acquired', lock, session: first.session, owner: first.owner, token });
    }
    if (first) {
      this.queues.set(lock, queue);
      this.rows.put(lock, queue);
      this.startTtl(first);
    } else {
      this.queues.delete(lock);
      this.rows.delete(lock);
    }
    this.onChange(lock);
  }
}
