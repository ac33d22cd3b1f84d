import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableCall, DurableShard } from 'shardset/client';
import { ServingClock } from './clock.js';
import { History } from './history.js';
import { WAITER_TIMEOUT_MS } from './limits.js';
import { Locks } from './locks.js';
import { failure, isFailure, UNKNOWN_OPERATION } from './protocol.js';
import type { Failure, HoldLimit, Message, Op, ReplyTo, WantsTimeLeft } from './protocol.js';
import { RegisteredSessions } from './registered-sessions.js';
import { SessionChecks, type Verify } from './session-checks.js';
import { Sessions } from './sessions.js';
import { TtlClock } from './ttl-clock.js';
import { WaitingCalls } from './waiting-calls.js';

const TICK_MS = 100;
const ABORTED = failure('outcome_unknown', 'the call was cut off');
const TOO_MANY_WAITING = failure('full', "too many calls are waiting on this lock's shard");

/** One shard in its owner's memory: the sessions and the locks whose keys fall on it. */
export class LockShard {
  private readonly clock = new ServingClock(performance.now());
  private readonly waitingCalls = new WaitingCalls();
  private readonly sessions: Sessions;
  private readonly history: History;
  private readonly locks: Locks;
  private readonly checks: SessionChecks;

  constructor(
    private readonly shard: DurableShard,
    stored: ReadonlyMap<string, unknown>,
    verify: Verify,
  ) {
    const registered = new RegisteredSessions(shard, stored);
    this.sessions = new Sessions(shard, stored);
    this.history = new History(shard, stored);
    const ttlClock = new TtlClock(shard, stored, () => this.now());
    this.locks = new Locks(shard, stored, registered, this.history, ttlClock, (lock) =>
      this.waitingCalls.wake(lock),
    );
    this.checks = new SessionChecks(registered, this.locks, verify, () => this.now());
    void this.runTimers();
  }

  async receive(message: Message, call: DurableCall): Promise<ReplyTo<Op>> {
    const { sessions, locks } = this;
    switch (message.op) {
      case 'open':
        return sessions.open(message.session, message.ttlMs, this.now());
      case 'heartbeat':
        return sessions.heartbeat(message.session, this.now());
      case 'number':
        return sessions.number(message.session, message.attempt, this.now());
      case 'verify':
        return sessions.verify(message.session, message.contact, this.now());
      case 'close':
        return sessions.close(message.session);
      case 'acquire':
        return (await this.register(message.session, call)) ?? this.acquire(message, call.signal);
      case 'acquireWithTtl': {
        const { session, ttlMs } = message;
        // A repeat is not checked again, so a waiter gets back to its place even if its session's shard is down.
        const refusal =
          (await this.register(session, call)) ??
          (locks.isNew(message) ? await this.checks.checkLockTtl(session, ttlMs) : undefined);
        return refusal ?? this.acquire(message, call.signal);
      }
      case 'cancel': {
        const refusal = await this.register(message.session, call);
        if (!refusal) locks.cancel(message);
        return refusal ?? {};
      }
      case 'renew':
        return this.withTimeLeft(message, locks.renew(message.session, message.lock, message.token));
      case 'extend':
        return this.withTimeLeft(
          message,
          locks.extend(message.session, message.lock, message.token, message.ttlMs),
        );
      case 'release':
        return locks.release(message.session, message.lock, message.token);
      case 'read':
        return this.withTimeLeft(message, locks.read(message.lock));
      case 'watch':
        return this.watch(message, call.signal);
      case 'ended':
        this.checks.end(message.session);
        return {};
      default:
        return UNKNOWN_OPERATION;
    }
  }

  private now(): number {
    return this.clock.at(performance.now());
  }

  private withTimeLeft<Reply extends object>(
    { lock, wantsTimeLeft }: WantsTimeLeft & { lock: string },
    reply: Reply,
  ): Reply & HoldLimit {
    if (!wantsTimeLeft || isFailure(reply)) return reply;
    return { ...reply, leftMs: this.locks.timeLeft(lock, this.now()) };
  }

  private register(session: string, { key }: DurableCall): Promise<Failure | undefined> {
    return this.checks.register(session, { shard: this.shard.shard, key });
  }

  private async acquire(
    request: Extract<Message, { op: 'acquire' | 'acquireWithTtl' }>,
    signal: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    // A caller that has gone must not be counted as knowing of its grant.
    while (!signal.aborted) {
      const reply = this.locks.acquire(request, request, this.now());
      if (reply !== 'waiting') return this.withTimeLeft(request, reply);
      // The claim stays in the queue, so the outcome is unknown rather than a refusal.
      if (this.waitingCalls.isFull) return failure('outcome_unknown', TOO_MANY_WAITING.error);
      // Each pass shows that the waiter is still there.
      await this.waitingCalls.wait(request.lock, WAITER_TIMEOUT_MS / 4, signal);
    }
    return ABORTED;
  }

  private async watch(
    { lock, after, waitMs }: Extract<Message, { op: 'watch' }>,
    signal: AbortSignal,
  ): Promise<ReplyTo<'watch'>> {
    const changes = this.history.since(lock, after);
    if (isFailure(changes) || changes.events.length > 0 || waitMs <= 0) return changes;
    if (this.waitingCalls.isFull) return TOO_MANY_WAITING;
    await this.waitingCalls.wait(lock, waitMs, signal);
    return this.history.since(lock, changes.version);
  }

  private async runTimers(): Promise<void> {
    const { shard } = this;
    for (;;) {
      // Waiting for the commit is what stops the clock while the database stalls.
      await sleep(TICK_MS, undefined, { signal: shard.signal })
        .then(() => shard.commit())
        .catch(() => undefined); // Both fail only when the shard is closed or must be loaded again.
      if (shard.signal.aborted) return;
      this.clock.tick(performance.now());
      this.sessions.expire(this.now());
      this.locks.expire();
      this.locks.dropAbandoned(this.now());
      this.checks.checkDue();
    }
  }
}
