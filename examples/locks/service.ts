import { createHash, randomBytes } from 'node:crypto';
import { DurableShards, ShardSetError, type RowStore, type ShardSetClient } from 'shardset/client';
import { within } from './deadline.js';
import { CALL_DEADLINE_MS } from './limits.js';
import { isFailure, lockKey, sessionKey } from './protocol.js';
import type { Attempt, Failure, Message, Op, ReplyTo } from './protocol.js';
import { LockShard } from './shard.js';

/** A watch moves its version on this often, so that other locks' events do not push it out of the history. */
const WATCH_POLL_MS = 2000;
/** For calls whose loss only delays the freeing of a lock. */
const CLEANUP_TIMEOUT_MS = 5000;

export interface AcquireOptions {
  attempt?: number;
  owner: string;
  waitMs: number;
}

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

  open(ttlMs: number, callSignal: AbortSignal): Promise<{ session: string; secret: string } | Failure> {
    return within(CALL_DEADLINE_MS, [callSignal], async (signal) => {
      for (let triesLeft = 3; ; triesLeft--) {
        // A new secret for each try: a late copy of the same one could reopen a session that has ended.
        const secret = randomBytes(24).toString('base64url');
        const session = sessionOf(secret);
        try {
          const reply = await this.shards.ask(
            sessionKey(session),
            { op: 'open', session, ttlMs },
            { signal },
          );
          return isFailure(reply) ? reply : { session, secret };
        } catch (error) {
          if (!(error instanceof ShardSetError) || triesLeft === 0) throw error;
        }
      }
    });
  }

  heartbeat(session: string, callSignal: AbortSignal): Promise<ReplyTo<'heartbeat'>> {
    return this.ask(sessionKey(session), { op: 'heartbeat', session }, callSignal);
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
  ): Promise<ReplyTo<'acquire'>> {
    const { attempt, waitMs } = options;
    // A waiter that comes back for its place must not be kept from it by an outage of its session's shard.
    const numbered =
      attempt !== undefined && waitMs > 0
        ? { attempt }
        : await this.ask(sessionKey(session), { op: 'number', session, attempt }, callSignal);
    if (isFailure(numbered)) return numbered;
    const request = { session, lock, attempt: numbered.attempt };
    let hasOutcome = false;
    try {
      const reply = await this.requestLock(request, options, callSignal);
      hasOutcome = !callSignal.aborted && !(isFailure(reply) && reply.code === 'outcome_unknown');
      callSignal.throwIfAborted();
      return reply;
    } finally {
      // A client that chose the number may be repeating the call elsewhere. Any other can never come back for it.
      if (!hasOutcome && attempt === undefined)
        await within(CLEANUP_TIMEOUT_MS, [], (signal) => this.cancel(request, signal)).catch(() => undefined);
    }
  }

  cancel(request: Attempt, callSignal: AbortSignal): Promise<ReplyTo<'cancel'>> {
    return this.wait(lockKey(request.lock), { op: 'cancel', ...request }, callSignal);
  }

  /** The heartbeat comes first, so a lock that is then found held stays so for a TTL from the start of the call. */
  async renew(session: string, lock: string, token: number, callSignal: AbortSignal): Promise<ReplyTo<'renew'>> {
    const heartbeat = await this.heartbeat(session, callSignal);
    return isFailure(heartbeat) ? heartbeat : this.ask(lockKey(lock), { op: 'renew', session, lock, token }, callSignal);
  }

  release(session: string, lock: string, token: number, callSignal: AbortSignal): Promise<ReplyTo<'release'>> {
    return this.ask(lockKey(lock), { op: 'release', session, lock, token }, callSignal);
  }

  read(lock: string, callSignal: AbortSignal): Promise<ReplyTo<'read'>> {
    return this.ask(lockKey(lock), { op: 'read', lock }, callSignal);
  }

  async watch(lock: string, after: number, forMs: number, callSignal: AbortSignal): Promise<ReplyTo<'watch'>> {
    const endsAtMs = performance.now() + forMs;
    for (;;) {
      const waitMs = Math.min(WATCH_POLL_MS, endsAtMs - performance.now());
      const changes = await this.wait(lockKey(lock), { op: 'watch', lock, after, waitMs }, callSignal);
      if (isFailure(changes) || changes.events.length > 0 || performance.now() >= endsAtMs) return changes;
      after = changes.version;
    }
  }

  private async requestLock(
    request: Attempt,
    { owner, waitMs }: AcquireOptions,
    callSignal: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    const { session, lock, attempt } = request;
    const send = (waits: boolean, forMs?: number): Promise<ReplyTo<'acquire'>> =>
      this.wait(lockKey(lock), { op: 'acquire', ...request, owner, waits }, callSignal, forMs);
    if (waitMs === 0) return send(false);
    // However the wait is cut short, a last try settles it: it takes the lock, or leaves the queue.
    const reply = await send(true, waitMs).catch(() => send(false));
    // The session may have ended during the wait, before the lock's shard heard of it.
    const status = await this.ask(sessionKey(session), { op: 'number', session, attempt }, callSignal);
    return isFailure(status) ? status : reply;
  }

  private ask<M extends Message>(key: string, message: M, callSignal: AbortSignal): Promise<ReplyTo<M['op']>> {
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
