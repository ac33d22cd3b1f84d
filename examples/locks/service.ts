import { createHash, randomBytes } from 'node:crypto';
import { DurableShards, ShardSetError, type RowStore, type ShardSetClient } from 'shardset/client';
import { within } from './deadline.js';
import { CALL_DEADLINE_MS } from './limits.js';
import { isFailure, lockKey, OWNER_TOO_OLD, sessionKey, ttlTooLong, UNKNOWN_OPERATION } from './protocol.js';
import type { Attempt, Changes, Failure, Grant, LockView, Message, Op, ReplyTo } from './protocol.js';
import { LockShard } from './shard.js';
import {
  deadlineOf,
  earlierOf,
  timeLeft,
  timeLeftAfterWait,
  type Deadline,
  type TimeLeft,
} from './time-left.js';

/** A watch advances its version this often, or other locks' events could push that version out of the history. */
const WATCH_POLL_MS = 2000;
/** For calls whose loss only delays the freeing of a lock. */
const CLEANUP_TIMEOUT_MS = 5000;
/** How long a response about another's hold waits for its time left, before it goes without. */
const LOOKUP_TIMEOUT_MS = 2000;

type Result<Body> = Promise<(Body & TimeLeft) | Failure>;

export interface AcquireOptions {
  attempt?: number;
  owner: string;
  ttlMs?: number;
  waitMs: number;
}

/** A 0.1.0 owner refuses the operations that carry a lock's TTL. That is no fault of the client's, and will pass. */
const explainOldOwner = <Reply extends object>(reply: Reply): Reply | Failure =>
  isFailure(reply) && reply.error === UNKNOWN_OPERATION.error ? OWNER_TOO_OLD : reply;

/** A session is known by a hash of its secret, so neither the database nor a reader of a lock can act for it. */
export const sessionOf = (secret: string): string =>
  createHash('sha256').update(secret).digest('base64url').slice(0, 22);

/** Carries a client's call out from any pod, as messages to shards. A method that throws has an unknown outcome. */
export class LockService {
  readonly shards: DurableShards<LockShard, Message, ReplyTo<Op>>;

  constructor(client: ShardSetClient, store: RowStore) {
    this.shards = new DurableShards(client, {
      type: 'locks',
      store,
      // Safety rests on this: a former owner must not confirm a heartbeat, or say that a session is unknown.
      fenceReads: true,
      open: (shard, rows) =>
        new LockShard(shard, rows, (session, contact) =>
          this.ask(sessionKey(session), { op: 'verify', session, contact }, shard.signal),
        ),
      receive: (state, message, call) => state.receive(message, call),
    });
  }

  open(ttlMs: number, callSignal: AbortSignal): Result<{ session: string; secret: string }> {
    return within(CALL_DEADLINE_MS, [callSignal], async (signal) => {
      for (let triesLeft = 3; ; triesLeft--) {
        // A new secret for each try: a late copy of the same one could reopen a session that has ended.
        const secret = randomBytes(24).toString('base64url');
        const session = sessionOf(secret);
        const sentAtMs = performance.now();
        try {
          const reply = await this.shards.ask(
            sessionKey(session),
            { op: 'open', session, ttlMs },
            { signal },
          );
          return isFailure(reply)
            ? reply
            : { session, secret, ...timeLeft(sentAtMs + ttlMs, performance.now()) };
        } catch (error) {
          if (!(error instanceof ShardSetError) || triesLeft === 0) throw error;
        }
      }
    });
  }

  async heartbeat(session: string, callSignal: AbortSignal): Result<{ ttlSeconds: number }> {
    const sentAtMs = performance.now();
    const reply = await this.ask(sessionKey(session), { op: 'heartbeat', session }, callSignal);
    if (isFailure(reply)) return reply;
    return { ttlSeconds: reply.ttlMs / 1000, ...timeLeft(sentAtMs + reply.ttlMs, performance.now()) };
  }

  async close(session: string, callSignal: AbortSignal): Promise<object> {
    const closed = await this.ask(sessionKey(session), { op: 'close', session }, callSignal);
    if (isFailure(closed)) return closed;
    // A shard that misses this finds out at its next check.
    await within(CLEANUP_TIMEOUT_MS, [], (signal) =>
      Promise.allSettled(closed.contacts.map((key) => this.ask(key, { op: 'ended', session }, signal))),
    ).catch(() => undefined);
    return {};
  }

  async acquire(
    session: string,
    lock: string,
    options: AcquireOptions,
    callSignal: AbortSignal,
  ): Promise<(Grant | Failure) & TimeLeft> {
    const arrivedAtMs = performance.now();
    const { attempt, waitMs } = options;
    // A waiter with its own number skips the session's shard, so that an outage there cannot cost it its place.
    const numbered: ReplyTo<'number'> =
      attempt !== undefined && waitMs > 0
        ? { attempt }
        : await this.ask(sessionKey(session), { op: 'number', session, attempt }, callSignal);
    if (isFailure(numbered)) return numbered;
    const request = { session, lock, attempt: numbered.attempt };
    let hasOutcome = false;
    try {
      const reply =
        waitMs > 0
          ? await this.waitForLock(request, options, callSignal)
          : await this.tryLock(request, options, deadlineOf(arrivedAtMs, numbered.remainingMs), callSignal);
      hasOutcome = !callSignal.aborted && !(isFailure(reply) && reply.code === 'outcome_unknown');
      callSignal.throwIfAborted();
      if (!isFailure(reply))
        return {
          lock,
          token: reply.token,
          ...timeLeftAfterWait(reply.deadline, arrivedAtMs, performance.now()),
        };
      return reply.code === 'busy' ? { ...reply, ...(await this.timeLeftOfHold(lock, callSignal)) } : reply;
    } finally {
      // If the client chose the number, it may be repeating the call on another pod. Otherwise nobody can come back for
      // this attempt, so it is cancelled.
      if (!hasOutcome && attempt === undefined)
        await within(CLEANUP_TIMEOUT_MS, [], (signal) => this.cancel(request, signal)).catch(() => undefined);
    }
  }

  cancel(request: Attempt, callSignal: AbortSignal): Promise<ReplyTo<'cancel'>> {
    return this.wait(lockKey(request.lock), { op: 'cancel', ...request }, callSignal);
  }

  /**
   * The heartbeat comes first, so that if the lock is then found held, its session lasts a whole TTL from the start of
   * the call. A lock's own TTL is extended only when `ttlMs` is given, since a pod of 0.1.0 would accept a plain
   * renewal and extend nothing.
   */
  async renew(
    { session, lock, token }: Grant & { session: string },
    ttlMs: number | undefined,
    callSignal: AbortSignal,
  ): Result<Grant> {
    const arrivedAtMs = performance.now();
    const heartbeat = await this.ask(sessionKey(session), { op: 'heartbeat', session }, callSignal);
    if (isFailure(heartbeat)) return heartbeat;
    if (ttlMs !== undefined && ttlMs > heartbeat.ttlMs) return ttlTooLong(ttlMs, heartbeat.ttlMs);
    const operation = ttlMs === undefined ? ({ op: 'renew' } as const) : ({ op: 'extend', ttlMs } as const);
    const sentAtMs = performance.now();
    const reply = await this.ask(
      lockKey(lock),
      { ...operation, session, lock, token, wantsTimeLeft: true },
      callSignal,
    );
    if (isFailure(reply)) return explainOldOwner(reply);
    const deadline = earlierOf(arrivedAtMs + heartbeat.ttlMs, deadlineOf(sentAtMs, reply.leftMs));
    return { lock, token, ...timeLeft(deadline, performance.now()) };
  }

  release(
    session: string,
    lock: string,
    token: number,
    callSignal: AbortSignal,
  ): Promise<ReplyTo<'release'>> {
    return this.ask(lockKey(lock), { op: 'release', session, lock, token }, callSignal);
  }

  async read(lock: string, callSignal: AbortSignal): Result<LockView> {
    const sentAtMs = performance.now();
    const reply = await this.ask(lockKey(lock), { op: 'read', lock, wantsTimeLeft: true }, callSignal);
    if (isFailure(reply)) return reply;
    const { leftMs, ...view } = reply;
    if (!view.holder) return view;
    const sessionDeadline = await this.sessionDeadline(view.holder.session, callSignal);
    return {
      ...view,
      ...timeLeft(earlierOf(sessionDeadline, deadlineOf(sentAtMs, leftMs)), performance.now()),
    };
  }

  async watch(lock: string, after: number, forMs: number, callSignal: AbortSignal): Result<Changes> {
    const endsAtMs = performance.now() + forMs;
    for (;;) {
      const waitMs = Math.min(WATCH_POLL_MS, endsAtMs - performance.now());
      const changes = await this.wait(lockKey(lock), { op: 'watch', lock, after, waitMs }, callSignal);
      if (isFailure(changes)) return changes;
      const last = changes.events.at(-1);
      if (last?.type === 'acquired')
        return { ...changes, ...(await this.timeLeftOfHold(lock, callSignal, last.token)) };
      if (last || performance.now() >= endsAtMs) return changes;
      after = changes.version;
    }
  }

  private async tryLock(
    request: Attempt,
    options: AcquireOptions,
    sessionDeadline: Deadline,
    callSignal: AbortSignal,
  ): Promise<{ token: number; deadline: Deadline } | Failure> {
    const sentAtMs = performance.now();
    const reply = await this.sendAcquire(request, { ...options, waitMs: 0 }, callSignal);
    if (isFailure(reply)) return reply;
    return { token: reply.token, deadline: earlierOf(sessionDeadline, deadlineOf(sentAtMs, reply.leftMs)) };
  }

  private async waitForLock(
    request: Attempt,
    options: AcquireOptions,
    callSignal: AbortSignal,
  ): Promise<{ token: number; deadline: Deadline } | Failure> {
    const { session, attempt } = request;
    // However the wait is cut short, a last try settles it: it takes the lock, or leaves the queue.
    const reply = await this.sendAcquire(request, options, callSignal).catch(() =>
      this.sendAcquire(request, { ...options, waitMs: 0 }, callSignal),
    );
    // The session may have ended during the wait, before the lock's shard heard of it.
    const sentAtMs = performance.now();
    const status = await this.ask(sessionKey(session), { op: 'number', session, attempt }, callSignal);
    if (isFailure(status)) return status;
    if (isFailure(reply)) return reply;
    const sessionDeadline = deadlineOf(sentAtMs, status.remainingMs);
    // This pod cannot tell when in the wait `leftMs` was measured. A repeat gets the same grant, measured anew.
    if (typeof reply.leftMs === 'number') return this.tryLock(request, options, sessionDeadline, callSignal);
    return { token: reply.token, deadline: reply.leftMs === null ? sessionDeadline : undefined };
  }

  private async sendAcquire(
    request: Attempt,
    { owner, ttlMs, waitMs }: AcquireOptions,
    callSignal: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    const waits = waitMs > 0;
    const operation =
      ttlMs === undefined ? ({ op: 'acquire' } as const) : ({ op: 'acquireWithTtl', ttlMs } as const);
    const message = { ...operation, ...request, owner, waits, wantsTimeLeft: true } as const;
    return explainOldOwner(
      await this.wait(lockKey(request.lock), message, callSignal, waits ? waitMs : undefined),
    );
  }

  /** An outage of the holder's session's shard must not keep a lock from being read. */
  private async sessionDeadline(session: string, callSignal: AbortSignal): Promise<Deadline> {
    const sentAtMs = performance.now();
    const status = await within(LOOKUP_TIMEOUT_MS, [callSignal], (signal) =>
      this.ask(sessionKey(session), { op: 'verify', session }, signal),
    ).catch(() => undefined);
    if (!status) return undefined;
    if (isFailure(status)) return status.code === 'session_ended' ? sentAtMs : undefined;
    return sentAtMs + status.remainingMs;
  }

  /** Of the present hold, or of the one with this token. One that is over has 0. */
  private async timeLeftOfHold(lock: string, callSignal: AbortSignal, token?: number): Promise<TimeLeft> {
    const view = await within(LOOKUP_TIMEOUT_MS, [callSignal], (signal) => this.read(lock, signal)).catch(
      () => undefined,
    );
    if (!view || isFailure(view)) return {};
    const isOver = !view.holder || (token !== undefined && view.holder.token !== token);
    return { expiresInSeconds: isOver ? 0 : view.expiresInSeconds };
  }

  private ask<M extends Message>(
    key: string,
    message: M,
    callSignal: AbortSignal,
  ): Promise<ReplyTo<M['op']>> {
    return within(CALL_DEADLINE_MS, [callSignal], (signal) =>
      this.shards.ask(key, message, { repeatable: true, signal }),
    );
  }

  /** For a message that may wait, for a lock or for another shard, and so must not hold up a handoff. */
  private wait<M extends Message>(
    key: string,
    message: M,
    callSignal: AbortSignal,
    forMs = CALL_DEADLINE_MS,
  ): Promise<ReplyTo<M['op']>> {
    return within(forMs, [callSignal], (signal) => this.shards.wait(key, message, signal));
  }
}
