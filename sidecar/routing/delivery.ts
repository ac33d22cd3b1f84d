import { Agent } from 'node:http';
import { Problem } from '../../core/errors.js';
import { formatToken } from '../../core/fence/token.js';
import { shardOfKey } from '../../core/resource/assignments.js';
import type { RawHeaders } from '../../core/routing/headers.js';
import type { PinnedSession } from '../../core/sessions/table.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AppAddress } from '../app-probe.js';
import type { AssignmentCache } from '../assignment-cache.js';
import type { Guard } from '../guard.js';
import type { Membership } from '../membership.js';
import type { SidecarMetrics } from '../metrics.js';
import type { Sessions } from '../sessions/sessions.js';
import { whenClosed, whenOver, type Answer } from './answer.js';
import { NotDelivered, NotTakenByApp, type Call } from './call.js';
import { exchange, Unreachable } from './exchange.js';
import { Idempotency } from './idempotency.js';
import type { ShardCalls } from './shard-calls.js';
import type { Turns, Waiter } from './turns.js';

/** Below any common server's keep-alive, so that we never send on a connection that the app is closing. */
const APP_IDLE_MS = 1000;

export interface DeliveryOptions {
  app: AppAddress | undefined;
  cache: AssignmentCache;
  membership: Membership;
  shardCalls: ShardCalls;
  sessions: Sessions;
  guard: Guard;
  keyTurns: Turns;
  callTimeoutMs: number;
  metrics: SidecarMetrics;
  onAppUnreachable: () => void;
}

/** Fires with the first of the signals. `AbortSignal.any` leaks on Node 20. */
function firstOf(...signals: (AbortSignal | undefined)[]): AbortSignal {
  const controller = new AbortController();
  for (const signal of signals) {
    if (signal?.aborted) controller.abort(signal.reason);
    signal?.addEventListener('abort', () => controller.abort(signal.reason), { once: true });
  }
  return controller.signal;
}

/** The last hop: hands calls to this pod's own app. */
export class Delivery {
  private readonly agent = new Agent({ keepAlive: true, timeout: APP_IDLE_MS });
  private readonly idempotency = new Idempotency();

  constructor(private readonly options: DeliveryOptions) {}

  /** Checks for itself that the key is this pod's, whatever the sender believed. */
  async routed(key: string, call: Call): Promise<Answer> {
    const { cache, membership, keyTurns } = this.options;
    const assignments = cache.current;
    const shard = assignments ? shardOfKey(assignments, key) : -1;
    if (!assignments || (call.handle === undefined && !membership.member.keeps(shard, monotonicMs()))) {
      throw new NotDelivered('the shard is not held here');
    }
    const { routing, shareable } = assignments.spec;
    if (shareable && call.guarded)
      throw new Problem(
        'shard_shared',
        "a machine's calls need one guard, and a shareable shard has several pods",
      );

    // The session is looked up inside, so that a repeat of its last call still gets that call's answer.
    return this.once(`key ${call.handle ?? ''} ${key}`, call, async () => {
      const endTurn = routing.ordered ? await keyTurns.take(key, this.waiter(call)) : undefined;
      try {
        const answer = await this.inSession(key, call, (session) =>
          this.visit({ key, shard, session }, call, routing.ordered),
        );
        if (endTurn) whenOver(answer, endTurn);
        return answer;
      } catch (error) {
        endTurn?.();
        throw error;
      }
    });
  }

  async guarded(call: Call): Promise<Answer> {
    call.requireGuard();
    return this.once('guarded', call, () => this.send(call, [], undefined));
  }

  broadcast(call: Call): Promise<Answer> {
    return this.send(call, ['Shardset-Broadcast', 'true'], call.hungUp);
  }

  close(): void {
    this.agent.destroy();
  }

  /** A session's call can go nowhere else, so a refusal is the end of the session. */
  private async inSession(
    key: string,
    call: Call,
    run: (session?: PinnedSession) => Promise<Answer>,
  ): Promise<Answer> {
    if (call.handle === undefined) return run();
    const { table } = this.options.sessions;
    const entered = table.enter(call.handle, key);
    if (!entered) throw new Problem('session_lost', 'no such session is open for this key');
    const leave = (): void => entered.leave(monotonicMs());
    try {
      const answer = await run(entered.session);
      whenClosed(answer.body, leave);
      return answer;
    } catch (error) {
      leave();
      if (!(error instanceof NotTakenByApp)) throw error;
      table.end(entered.session, 'app_lost');
      throw new Problem('session_lost', error.message);
    }
  }

  private async visit(
    target: { key: string; shard: number; session: PinnedSession | undefined },
    call: Call,
    isOrdered: boolean,
  ): Promise<Answer> {
    const { cache, membership, shardCalls, sessions, metrics } = this.options;
    const { key, shard, session } = target;
    const visit = shardCalls.admit(membership, shard, session !== undefined);
    try {
      metrics.delivered.inc();
      const { stamp, epoch } = visit.admission;
      const identity = ['Shardset-Key', encodeURIComponent(key), 'Shardset-Shard', `${shard}`];
      if (stamp) identity.push('Shardset-Token', formatToken({ set: cache.name, shard, ...stamp }));
      if (session) identity.push('Shardset-Session', session.id);
      // Cancelling would let the next call in, or a repeat run, while the app may still be at work.
      const outlivesCaller = isOrdered || call.idempotencyKey !== undefined;
      const signal = outlivesCaller ? visit.signal : firstOf(visit.signal, call.hungUp);
      const answer = sessions.settle(await this.send(call, identity, signal), { ...target, epoch });
      visit.answered(answer);
      whenClosed(answer.body, () => visit.end());
      return answer;
    } catch (error) {
      visit.end();
      throw error;
    }
  }

  private once(scope: string, call: Call, run: () => Promise<Answer>): Promise<Answer> {
    return call.outlast(() => this.idempotency.once(scope, call, run));
  }

  /** Repeats may have joined an idempotent call, so it keeps its place when its own caller leaves. */
  private waiter({ waitUntilMs, bytes, hungUp, idempotencyKey }: Call): Waiter {
    return { waitUntilMs, bytes, hungUp: idempotencyKey === undefined ? hungUp : undefined };
  }

  private async send(call: Call, identity: RawHeaders, signal: AbortSignal | undefined): Promise<Answer> {
    const { app, guard, callTimeoutMs } = this.options;
    if (!app)
      throw new Problem('not_found', 'the receiving sidecar has no app to call: it was given no --app-port');
    const toApp = (headers: RawHeaders, silenceMs: number, cancel?: AbortSignal): Promise<Answer> => {
      const hop = {
        ...app,
        agent: this.agent,
        path: call.path,
        headers,
        isPeer: false,
        silenceMs,
        signal: cancel,
      };
      return call
        .outlast(() => exchange(call, hop))
        .catch((error: unknown) => {
          if (!(error instanceof Unreachable)) throw error;
          this.options.onAppUnreachable();
          throw new NotTakenByApp(`the app cannot be reached: ${error.message}`);
        });
    };
    if (!call.guarded) return toApp(identity, callTimeoutMs, signal);

    const { machine, token } = call.guarded;
    const { openGate } = await guard.enter(token, machine, this.waiter(call));
    const spent = (reason: string): Problem =>
      new Problem('unavailable', `${reason}. The token is spent, so try again with a new one`);
    if (signal?.aborted) {
      openGate();
      throw spent('the shard was lost, or the caller left, while the call waited');
    }
    // Nothing cancels this call: until the app has answered or died it may still land, and the gate stays shut.
    const answering = toApp(
      [...identity, 'Shardset-Machine', encodeURIComponent(machine), 'Shardset-Admitted-Token', token],
      0,
    );
    answering.then((answer) => whenOver(answer, openGate), openGate);
    return answerWithin(answering, callTimeoutMs).catch((error: unknown) => {
      throw error instanceof NotDelivered ? spent(error.message) : error;
    });
  }
}

/** Stops waiting for an answer, without cancelling the call. */
function answerWithin(answering: Promise<Answer>, timeoutMs: number): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new Problem('outcome_unknown', `the app did not answer within ${timeoutMs / 1000} s`));
      answering.then(({ body }) => body.destroy(), reject);
    }, timeoutMs);
    answering
      .then(resolve, reject)
      .finally(() => clearTimeout(timer))
      .catch(reject);
  });
}
