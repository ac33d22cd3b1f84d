import { Agent } from 'node:http';
import { Problem } from '../../core/errors.js';
import { formatToken } from '../../core/fence/token.js';
import { shardOfKey } from '../../core/resource/assignments.js';
import type { RawHeaders } from '../../core/routing/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AppAddress } from '../app-probe.js';
import type { AssignmentCache } from '../assignment-cache.js';
import type { Guard } from '../guard.js';
import type { Membership } from '../membership.js';
import type { SidecarMetrics } from '../metrics.js';
import { whenClosed, whenOver, type Answer } from './answer.js';
import { NotDelivered, type Call } from './call.js';
import { exchange, Unreachable } from './exchange.js';
import { Idempotency } from './idempotency.js';
import type { ShardCalls, Visit } from './shard-calls.js';
import type { Turns, Waiter } from './turns.js';

/** Below any common server's keep-alive, so that we never send on a connection that the app is closing. */
const APP_IDLE_MS = 1000;

export interface DeliveryOptions {
  app: AppAddress | undefined;
  cache: AssignmentCache;
  membership: Membership;
  shardCalls: ShardCalls;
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
    const { cache, membership, shardCalls, keyTurns } = this.options;
    const assignments = cache.current;
    const shard = assignments ? shardOfKey(assignments, key) : -1;
    if (!assignments || !membership.member.keeps(shard, monotonicMs())) {
      throw new NotDelivered('the shard is not held here');
    }
    const { ordered } = assignments.spec.routing;

    return this.once(`key ${key}`, call, async () => {
      const endTurn = ordered ? await keyTurns.take(key, this.waiter(call)) : undefined;
      let visit: Visit | undefined;
      try {
        visit = shardCalls.admit(membership, shard);
        this.options.metrics.delivered.inc();
        const token = formatToken({ set: cache.name, shard, ...visit.stamp });
        const identity = [
          'Shardset-Key',
          encodeURIComponent(key),
          'Shardset-Shard',
          `${shard}`,
          'Shardset-Token',
          token,
        ];
        // Cancelling would let the next call in, or a repeat run, while the app may still be at work.
        const outlivesCaller = ordered || call.idempotencyKey !== undefined;
        const answer = await this.send(
          call,
          identity,
          outlivesCaller ? visit.signal : firstOf(visit.signal, call.hungUp),
        );
        visit.answered(answer);
        whenClosed(answer.body, () => visit?.end());
        if (endTurn) whenOver(answer, endTurn);
        return answer;
      } catch (error) {
        visit?.end();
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
          throw new NotDelivered(`the app cannot be reached: ${error.message}`);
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
