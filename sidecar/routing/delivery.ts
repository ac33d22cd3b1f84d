import { Problem } from '../../core/errors.js';
import { formatToken } from '../../core/fence/token.js';
import { HEADER, headerValue, type RawHeaders } from '../../core/http/headers.js';
import type { RoutedKey } from '../../core/routing/routed-key.js';
import { asksToSubscribe } from '../../core/routing/streams.js';
import type { PinnedSession } from '../../core/sessions/table.js';
import type { Cancel } from '../../runtime/cancel.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Guard } from '../fence/guard.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import type { Sessions } from '../sessions/sessions.js';
import type { AppClient } from '../transport/app-client.js';
import { discard, NotDelivered, Unreachable, type HttpResponse } from '../transport/messages.js';
import type { AwaitedAnswer } from './awaited-answer.js';
import { chainHeader, routedHeaders } from './app-headers.js';
import type { Call } from './call.js';
import type { Idempotency } from './idempotency.js';
import type { InFlightCall } from './in-flight-call.js';
import type { InFlightCalls } from './in-flight.js';
import type { IssuedSessions } from './issued-sessions.js';
import type { KeyedMutex, Waiter } from '../../runtime/keyed-mutex.js';
import type { KeylessCalls } from './keyless.js';
import { takeTurn } from './slow-calls.js';
import type { CallIdentity, CallTransaction, StateHooks } from './transactions.js';
import { passOn, readReply, whenClosed, whenOver } from '../transport/responses.js';

/** How long a call waits here for a start or a pause. After that it waits at its sender, where it survives this pod. */
const OWNER_WAIT_MS = 2000;

const SDK_PATH = /^\/(entities|shards)\//;

const STARTING = [
  'transfer',
  "the shard's new owner is waiting for its state, or for its app to take a DELETE",
] as const;
const PAUSED = ['owner', 'the shard is about to move'] as const;

/** The app itself turned the call down, or is not listening. */
class NotTakenByApp extends NotDelivered {}

export interface DeliveryOptions {
  podName: string;
  appClient: AppClient | undefined;
  cache: AssignmentCache;
  membership: Membership;
  inFlight: InFlightCalls;
  sessions: Sessions;
  issued: IssuedSessions;
  guard: Guard;
  idempotency: Idempotency;
  keyMutex: KeyedMutex;
  keyless: KeylessCalls;
  state: StateHooks;
  callTimeoutMs: number;
  metrics: SidecarMetrics;
  log: Logger;
  onAppUnreachable: () => void;
}

/** Hands calls to this pod's own app. */
export class Delivery {
  constructor(private readonly options: DeliveryOptions) {}

  /** Checks for itself that the key is this pod's, whatever the sender believed. */
  routed(routedKey: RoutedKey, call: Call): Promise<HttpResponse> {
    const { cache, membership, issued, keyMutex } = this.options;
    const assignments = cache.current;
    const key = routedKey.text;
    const shard = assignments ? routedKey.shardIn(assignments) : -1;
    const { member } = membership;
    const nowMs = monotonicMs();
    if (assignments) call.shard = shard;
    if (assignments && call.sessionStep === 'first') issued.checkMayBegin(assignments, shard);
    if (call.handle === undefined) {
      if (call.nested?.kind !== 'probe' && member.mustWait(shard, nowMs, call.nested, key))
        return this.afterWait(shard, routedKey, call);
      const mayEnter = call.nested ? member.holds(shard, nowMs) : member.takes(shard, key, nowMs);
      if (!mayEnter) throw new NotDelivered('the shard is not held here');
    }
    if (!assignments) throw new NotDelivered('the shard is not held here');
    const { routing, shareable } = assignments.spec;
    const isOrdered = routing.ordered && call.isOrderable;
    if (shareable && call.guarded)
      throw new Problem(
        'shard_shared',
        "a machine's calls need one guard, and a shareable shard has several pods",
      );

    if (!isOrdered && call.handle === undefined && call.idempotencyKey === undefined && !call.guarded)
      return this.serve({ key, shard, session: undefined }, call, false);
    // The session is looked up inside, so that a repeat of its last call still gets that call's response.
    return this.once(
      `key ${call.handle ?? ''} ${key}`,
      call.handle === undefined ? shard : undefined,
      call,
      async (identity) => {
        const unlock = isOrdered
          ? await call.during('turn', takeTurn(keyMutex, key, call, this.waiter(call)))
          : undefined;
        try {
          // The set may have been created again with other shards, while the call waited for its turn.
          if (unlock && cache.current && routedKey.shardIn(cache.current) !== shard)
            throw new NotDelivered('the key is in another shard now');
          const response = await this.inSession(key, call, (session) =>
            this.serve({ key, shard, session, identity }, call, isOrdered),
          );
          if (unlock) whenOver(response, unlock);
          return response;
        } catch (error) {
          unlock?.();
          throw error;
        }
      },
    );
  }

  async guarded(call: Call): Promise<HttpResponse> {
    call.requireGuard();
    return this.once('guarded', undefined, call, () => this.send(call, chainHeader(call), []).then(passOn));
  }

  broadcast(call: Call): Promise<HttpResponse> {
    return this.send(call, ['Shardset-Broadcast', 'true', ...chainHeader(call)], [call.hangUp]).then(passOn);
  }

  /** For a call that names no key. The app must check for itself which shards it holds. */
  async toMember(call: Call): Promise<HttpResponse> {
    const { inFlight, onResponded } = this.options.inFlight.admitToMember(this.options.membership, call);
    try {
      const headers = ['Shardset-Member', 'true', ...chainHeader(call)];
      const response = passOn(await this.send(call, headers, [inFlight.cut, call.hangUp]));
      inFlight.onResponse(response);
      return response;
    } catch (error) {
      inFlight.end();
      throw error;
    } finally {
      onResponded();
    }
  }

  /** For an outside request that has no key. An app that is stopping takes it only if nobody else would. */
  async withoutKey(call: Call, isLastResort = false): Promise<HttpResponse> {
    const { appClient, keyless } = this.options;
    if (!appClient) throw new NotDelivered('the sidecar has no app');
    const send = async (): Promise<HttpResponse> => {
      const response = await this.send(call, chainHeader(call), [call.hangUp]);
      if (headerValue(response.headers, HEADER.session) === undefined) return passOn(response);
      discard(response);
      throw new Problem('session_refused', 'a session needs a key');
    };
    return keyless.serve(call, send, isLastResort);
  }

  /** The status does not change when a start or a pause ends, so the sender would not know when to try again. */
  private async afterWait(shard: number, key: RoutedKey, call: Call): Promise<HttpResponse> {
    const { membership } = this.options;
    const waitMs = Math.min(OWNER_WAIT_MS, call.waitUntilMs - monotonicMs());
    const [wait, reason] = membership.member.isStarting(shard) ? STARTING : PAUSED;
    if (await call.during(wait, membership.untilShardChanges(shard, waitMs, call.hungUp), reason))
      return this.routed(key, call);
    throw new NotDelivered(reason);
  }

  /** A session's call can go nowhere else, so a refusal is the end of the session. */
  private async inSession(
    key: string,
    call: Call,
    run: (session?: PinnedSession) => Promise<HttpResponse>,
  ): Promise<HttpResponse> {
    if (call.handle === undefined) return run();
    const { table } = this.options.sessions;
    const entered = table.enter(call.handle, key);
    if (!entered) throw new Problem('session_lost', 'no such session is open for this key');
    const leave = (): void => entered.leave(monotonicMs());
    try {
      const response = await run(entered.session);
      whenClosed(response, leave);
      return response;
    } catch (error) {
      leave();
      if (!(error instanceof NotTakenByApp)) throw error;
      table.end(entered.session, 'app_lost');
      throw new Problem('session_lost', error.message);
    }
  }

  private async serve(
    target: { key: string; shard: number; session: PinnedSession | undefined; identity?: CallIdentity },
    call: Call,
    isOrdered: boolean,
  ): Promise<HttpResponse> {
    const { cache, membership, sessions, issued, state, podName, metrics } = this.options;
    const { key, shard, session, identity } = target;
    const inFlight = this.options.inFlight.admit(membership, shard, key, call, session !== undefined);
    let transaction: CallTransaction | undefined;
    try {
      const { stamp, epoch } = inFlight.admission;
      call.owner = podName;
      call.epoch = epoch;
      const token = stamp && formatToken({ set: cache.name, shard, epoch, sequence: stamp.sequence });
      transaction = token === undefined ? undefined : state.begin({ call, key, shard, token, identity });
      call.isTransaction = transaction !== undefined;
      const preparing = transaction?.prepare();
      const earlier = preparing && (await call.during('database', preparing));
      if (earlier) {
        inFlight.end();
        return earlier;
      }
      if (call.nested?.kind !== 'probe') metrics.deliveredCalls.inc();
      const awaitAnswer = this.answerWait(inFlight, shard);
      // Cancelling would let the next call in, a repeat run or the state leave, while the app may still be at work.
      const outlivesCaller = isOrdered || call.idempotencyKey !== undefined || awaitAnswer !== undefined;
      const cancels = outlivesCaller ? [inFlight.cut] : [inFlight.cut, call.hangUp];
      const fromApp = await this.send(call, routedHeaders(call, target, token), cancels, awaitAnswer);
      let response = sessions.settle(passOn(fromApp), fromApp.headers, {
        key,
        shard,
        session,
        epoch,
        isFromIngress: call.isFromIngress,
        isAbandoned: call.hangUp.aborted && call.idempotencyKey === undefined,
      });
      if (transaction) response = await transaction.finish(response);
      const isOfLongSession = issued.noteUse(inFlight, shard, response);
      const isAwaitedSocket = response.status === 101 && cache.current?.spec.handoff.waitForWebSockets;
      inFlight.onResponse(response, isOfLongSession || isAwaitedSocket);
      return response;
    } catch (error) {
      inFlight.end();
      throw error;
    } finally {
      transaction?.end();
    }
  }

  /** Where state moves, returns the function that begins to wait for the app's answer. It is called as the call is sent. */
  private answerWait(inFlight: InFlightCall, shard: number): (() => AwaitedAnswer) | undefined {
    const { cache, membership, log } = this.options;
    const { transfer, streamSeconds } = cache.current?.spec.handoff ?? {};
    const { request, path } = inFlight.call;
    if (!transfer || asksToSubscribe(request.method, path, request.header('accept'))) return undefined;
    // The SDK drops a waiting message whose caller has left, and holds a release up for its own handlers.
    if (SDK_PATH.test(path) && membership.member.app.clients.size > 0) return undefined;
    const onGivenUp = (): void =>
      log.warn({ shard }, "the app never answered a call, so the shard's state will not move");
    return () => inFlight.awaitAnswer(streamSeconds, onGivenUp);
  }

  private once(
    scope: string,
    shard: number | undefined,
    call: Call,
    run: (identity?: CallIdentity) => Promise<HttpResponse>,
  ): Promise<HttpResponse> {
    const key = call.idempotencyKey;
    return call.outlast(
      key === undefined ? run : () => this.options.idempotency.once(scope, key, call, run, shard),
    );
  }

  /** Repeats may have joined an idempotent call, so it keeps its place when its own caller leaves. */
  private waiter(call: Call): Waiter {
    const { waitUntilMs, bytes, hungUp, idempotencyKey, id, chain, destination, isFromIngress } = call;
    return {
      waitUntilMs,
      bytes,
      id,
      chain,
      destination,
      isFromIngress,
      hungUp: idempotencyKey === undefined ? hungUp : undefined,
    };
  }

  /** Resolves to the response as the app gave it. */
  private send(
    call: Call,
    headers: RawHeaders,
    cancels: Cancel[],
    awaitAnswer?: () => AwaitedAnswer,
  ): Promise<HttpResponse> {
    const { appClient, callTimeoutMs } = this.options;
    if (!appClient)
      return Promise.reject(
        new Problem('not_found', 'the receiving sidecar has no app to call: it was given no --app-port'),
      );
    if (call.isFromIngress) headers.push('Shardset-Ingress', 'true');
    if (call.guarded) return this.sendGuarded(appClient, call, call.guarded, headers, cancels, awaitAnswer);
    const awaited = awaitAnswer?.();
    const answering = this.toApp(appClient, call, headers, callTimeoutMs, cancels, awaited);
    return awaited ? awaited.inTime(answering) : answering;
  }

  private toApp(
    app: AppClient,
    call: Call,
    headers: RawHeaders,
    silenceMs: number,
    cancels: Cancel[],
    awaited: AwaitedAnswer | undefined,
  ): Promise<HttpResponse> {
    const onSilence = awaited?.onSilence;
    const request = call.outgoing({ path: call.path, headers, isPeer: false, silenceMs, cancels, onSilence });
    // A call that goes on after its caller has left must keep its room in the budgets.
    const answering = cancels.includes(call.hangUp)
      ? call.sendTo('app', app, request, app)
      : call.outlast(() => call.sendTo('app', app, request, app));
    const taken = answering.then(checkTaken, (error: unknown) => {
      if (!(error instanceof Unreachable)) throw error;
      this.options.onAppUnreachable();
      throw new NotTakenByApp(`the app cannot be reached: ${error.message}`);
    });
    return awaited ? awaited.follow(taken) : taken;
  }

  private async sendGuarded(
    app: AppClient,
    call: Call,
    { machine, token }: NonNullable<Call['guarded']>,
    headers: RawHeaders,
    cancels: Cancel[],
    awaitAnswer: (() => AwaitedAnswer) | undefined,
  ): Promise<HttpResponse> {
    const { guard, callTimeoutMs } = this.options;
    const { openGate } = await call.during('turn', guard.enter(token, machine, this.waiter(call)));
    const spent = (reason: string): Problem =>
      new Problem('unavailable', `${reason}. The token is spent, so try again with a new one`);
    if (cancels.some(({ aborted }) => aborted)) {
      openGate();
      throw spent('the shard was lost, or the caller left, while the call waited');
    }
    // Nothing cancels this call: until the app has answered or died it may still land, and the gate stays shut.
    const answering = this.toApp(
      app,
      call,
      [...headers, 'Shardset-Machine', encodeURIComponent(machine), 'Shardset-Admitted-Token', token],
      Infinity,
      [],
      awaitAnswer?.(),
    );
    answering.then((response) => whenOver(response, openGate), openGate);
    return responseWithin(answering, callTimeoutMs).catch((error: unknown) => {
      throw error instanceof NotDelivered ? spent(error.message) : error;
    });
  }
}

function checkTaken(response: HttpResponse): HttpResponse {
  if (headerValue(response.headers, HEADER.refused) === undefined) return response;
  void readReply(response);
  throw new NotTakenByApp('the app refused the call');
}

/** Stops waiting for a response, without cancelling the call. */
function responseWithin(answering: Promise<HttpResponse>, timeoutMs: number): Promise<HttpResponse> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new Problem('outcome_unknown', `the app did not answer within ${timeoutMs / 1000} s`));
      answering.then(discard, reject);
    }, timeoutMs);
    answering
      .then(resolve, reject)
      .finally(() => clearTimeout(timer))
      .catch(reject);
  });
}
