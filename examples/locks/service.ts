import { createHash, randomBytes } from 'node:crypto';
import { DurableShards, ShardSetError, type RowStore, type ShardSetClient } from 'shardset/client';
import { within } from './deadline.js';
import { CALL_DEADLINE_MS } from './limits.js';
import { isFailure, lockKey, sessionKey } from './protocol.js';
import type { Attempt, Failure, Message, Op, ReplyTo } from './protocol.js';
import { LockShard } from './shard.js';

/** A watch moves its version on this often, so that other locks' events do not push it out of the history. */
const WATCH_ROUND_MS = 2000;
/** For calls whose loss only delays the freeing of a lock. */
const TIDYING_MS = 5000;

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
      // Safety rests on this: a deposed owner must not confirm a heartbeat, or say that a session is unknown.
      fenceReads: true,
      open: (shard, rows) =>
        new LockShard(shard, rows, (session, contact) =>
          this.ask(sessionKey(session), { op: 'verify', session, contact }, shard.signal),
        ),
      receive: (state, message, call) => state.receive(message, call),
    });
  }

  open(ttlMs: number, gone: AbortSignal): Promise<{ session: string; secret: string } | Failure> {
    return within(CALL_DEADLINE_MS, [gone], async (signal) => {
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

  heartbeat(session: string, gone: AbortSignal): Promise<ReplyTo<'heartbeat'>> {
    return this.ask(sessionKey(session), { op: 'heartbeat', session }, gone);
  }

  async close(session: string, gone: AbortSignal): Promise<object> {
    const closed = await this.ask(sessionKey(session), { op: 'close', session }, gone);
    if (isFailure(closed)) return closed;
    // A shard that misses this finds out at its next check.
    await within(TIDYING_MS, [], (signal) =>
      Promise.allSettled(closed.contacts.map((key) => this.ask(key, { op: 'ended', session }, signal))),
    ).catch(() => undefined);
    return {};
  }

  async acquire(
    session: string,
    lock: string,
    options: AcquireOptions,
    gone: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    const { attempt, waitMs } = options;
    // A waiter that comes back for its place must not be kept from it by an outage of its session's shard.
    const numbered =
      attempt !== undefined && waitMs > 0
        ? { attempt }
        : await this.ask(sessionKey(session), { op: 'number', session, attempt }, gone);
    if (isFailure(numbered)) return numbered;
    const request = { session, lock, attempt: numbered.attempt };
    let isAnswered = false;
    try {
      const reply = await this.contend(request, options, gone);
      isAnswered = !gone.aborted && !(isFailure(reply) && reply.code === 'outcome_unknown');
      gone.throwIfAborted();
      return reply;
    } finally {
      // A client that chose the number may be repeating the call elsewhere. Any other can never come back for it.
      if (!isAnswered && attempt === undefined)
        await within(TIDYING_MS, [], (signal) => this.cancel(request, signal)).catch(() => undefined);
    }
  }

  cancel(request: Attempt, gone: AbortSignal): Promise<ReplyTo<'cancel'>> {
    return this.wait(lockKey(request.lock), { op: 'cancel', ...request }, gone);
  }

  /** The heartbeat comes first, so a lock that is then found held stays so for a TTL from the start of the call. */
  async renew(session: string, lock: string, token: number, gone: AbortSignal): Promise<ReplyTo<'renew'>> {
    const beat = await this.heartbeat(session, gone);
    return isFailure(beat) ? beat : this.ask(lockKey(lock), { op: 'renew', session, lock, token }, gone);
  }

  release(session: string, lock: string, token: number, gone: AbortSignal): Promise<ReplyTo<'release'>> {
    return this.ask(lockKey(lock), { op: 'release', session, lock, token }, gone);
  }

  read(lock: string, gone: AbortSignal): Promise<ReplyTo<'read'>> {
    return this.ask(lockKey(lock), { op: 'read', lock }, gone);
  }

  async watch(lock: string, after: number, forMs: number, gone: AbortSignal): Promise<ReplyTo<'watch'>> {
    const endsAtMs = performance.now() + forMs;
    for (;;) {
      const waitMs = Math.min(WATCH_ROUND_MS, endsAtMs - performance.now());
      const changes = await this.wait(lockKey(lock), { op: 'watch', lock, after, waitMs }, gone);
      if (isFailure(changes) || changes.events.length > 0 || performance.now() >= endsAtMs) return changes;
      after = changes.version;
    }
  }

  private async contend(
    request: Attempt,
    { owner, waitMs }: AcquireOptions,
    gone: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    const { session, lock, attempt } = request;
    const send = (waits: boolean, forMs?: number): Promise<ReplyTo<'acquire'>> =>
      this.wait(lockKey(lock), { op: 'acquire', ...request, owner, waits }, gone, forMs);
    if (waitMs === 0) return send(false);
    // However the wait is cut short, a last try settles it: it takes the lock, or leaves the line.
    const reply = await send(true, waitMs).catch(() => send(false));
    // The session may have ended during the wait, before the lock's shard heard of it.
    const verdict = await this.ask(sessionKey(session), { op: 'number', session, attempt }, gone);
    return isFailure(verdict) ? verdict : reply;
  }

  private ask<M extends Message>(key: string, message: M, gone: AbortSignal): Promise<ReplyTo<M['op']>> {
    return within(CALL_DEADLINE_MS, [gone], (signal) =>
      this.shards.ask(key, message, { repeatable: true, signal }),
    );
  }

  /** For a message that may wait, for a lock or for another shard, and so must not hold up a handoff. */
  private wait<M extends Message>(
    key: string,
    message: M,
    gone: AbortSignal,
    forMs = CALL_DEADLINE_MS,
  ): Promise<ReplyTo<M['op']>> {
    return within(forMs, [gone], (signal) => this.shards.wait(key, message, signal));
  }
}
