import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableCall, DurableShard } from 'shardset/client';
import { ServingClock } from './clock.js';
import { RegisteredSessions } from './registered-sessions.js';
import { History } from './history.js';
import { WAITER_TIMEOUT_MS } from './limits.js';
import { Locks } from './locks.js';
import { WaitingCalls } from './waiting-calls.js';
import { failure, isFailure, type Failure, type Message, type Op, type ReplyTo } from './protocol.js';
import { SessionChecks, type Verify } from './session-checks.js';
import { Sessions } from './sessions.js';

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
    this.locks = new Locks(shard, stored, registered, this.history, (lock) => this.waitingCalls.wake(lock));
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
      case 'cancel': {
        const refusal = await this.register(message.session, call);
        if (!refusal) locks.cancel(message);
        return refusal ?? {};
      }
      case 'renew':
        return locks.renew(message.session, message.lock, message.token);
      case 'release':
        return locks.release(message.session, message.lock, message.token);
      case 'read':
        return locks.read(message.lock);
      case 'watch':
        return this.watch(message, call.signal);
      case 'ended':
        this.checks.end(message.session);
        return {};
      default:
        return failure('bad_request', "the shard's owner does not know this operation");
    }
  }

  private now(): number {
    return this.clock.at(performance.now());
  }

  private register(session: string, { key }: DurableCall): Promise<Failure | undefined> {
    return this.checks.register(session, { shard: this.shard.shard, key });
  }

  private async acquire(
    request: Extract<Message, { op: 'acquire' }>,
    signal: AbortSignal,
  ): Promise<ReplyTo<'acquire'>> {
    // A caller that has gone must not be counted as knowing of its grant.
    while (!signal.aborted) {
      const reply = this.locks.acquire(request, request.owner, request.waits, this.now());
      if (reply !== 'waiting') return reply;
      // Its claim stands, so this is no refusal.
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
      this.locks.dropAbandoned(this.now());
      this.checks.checkDue();
    }
  }
}
