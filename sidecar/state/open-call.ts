import { afterDelivery, nextAttempt, occurrenceOf, type Alarm } from '../../core/alarms/alarms.js';
import { Problem } from '../../core/errors.js';
import { BodyStream } from '../../core/http/body-stream.js';
import { headerValue } from '../../core/http/headers.js';
import { MAX_HELD_BODY_BYTES, MAX_STAGED_BYTES, MAX_STAGED_WRITES } from '../../core/limits.js';
import { LONG_WORK_MS } from '../../core/member/work.js';
import type { Allowance, Share } from '../../core/routing/allowance.js';
import { mismatchedRepeat } from '../../core/routing/replays.js';
import { Changes, type Write } from '../../core/state/changes.js';
import type { Conflicts } from '../../core/state/conflicts.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { KeyedMutex } from '../../runtime/keyed-mutex.js';
import { before } from '../../runtime/waiting.js';
import { nextCronTime } from '../../store/alarms/cron.js';
import type { StoredReply } from '../../store/interfaces.js';
import type { StateMetrics } from '../metrics/state-metrics.js';
import type { Call } from '../routing/call.js';
import { replay } from '../routing/idempotency.js';
import type { CallTransaction, DeliveredCall } from '../routing/transactions.js';
import { discard, NotDelivered, type HttpResponse } from '../transport/messages.js';
import { hasKnownLength, isOpenEnded } from '../transport/responses.js';
import { AlarmPost } from './alarm-sender.js';
import { holdResponse } from './held-response.js';
import { formatReply, parseReply } from './stored-reply.js';
import type { StoredShard } from './stored-shard.js';

/** How long a call waits to learn whether it is a repeat. After that the app gets it, and only its use of state waits. */
const RECALL_WAIT_MS = 1000;
/** How long a call waits for its key's turn, before it goes on without. */
const TURN_WAIT_MS = 10_000;
/** A body of unknown length that has not ended by then is a stream, and is not kept for repeats. */
const SHORT_BODY_MS = 500;
/** What a staged write takes in memory besides its name and its bytes. */
const WRITE_OVERHEAD_BYTES = 512;
/** How often an alarm's request is in the heap, on its way to the database. */
export const ALARM_COPIES = 4;

const repeats = ({ everyMs, cron }: Alarm): boolean => everyMs !== undefined || cron !== undefined;

/** What all of a pod's calls share. */
export interface CallParts {
  staged: Allowance;
  /** Lets the calls that mean to change a key follow each other. It only spares them conflicts, so safety never rests on it. */
  turns: KeyedMutex;
  /** Whether the last call that asked for its record had to give up waiting. */
  recalls: { areSlow: boolean };
  callTimeoutMs: number;
  metrics: StateMetrics;
  /** The database's time. */
  now(): number;
}

/** One routed call as a transaction: what it has read and staged, and the commit that its response waits for. */
export class OpenCall implements CallTransaction {
  readonly key: string;
  readonly changes = new Changes();
  private isOpen = true;
  private tracked: { conflicts: Conflicts; close: () => void } | undefined;
  private recalling: Promise<void> | undefined;
  /** The record of an earlier call with the same Idempotency-Key. */
  private earlier: StoredReply | undefined;
  private takingTurn: Promise<void> | undefined;
  private endTurn: (() => void) | undefined;
  private share: Share | undefined;
  private stagedWrites = 0;
  private stagedBytes = 0;
  private keepsAlarms = false;

  constructor(
    private readonly delivered: DeliveredCall,
    private readonly shard: StoredShard,
    private readonly parts: CallParts,
    private readonly onClosed: () => void,
  ) {
    this.key = delivered.key;
  }

  get call(): Call {
    return this.delivered.call;
  }

  /** Present from when the call is sent to the app. */
  get conflicts(): Conflicts | undefined {
    return this.tracked?.conflicts;
  }

  prepare(): Promise<HttpResponse | undefined> | undefined {
    const { call, identity } = this.delivered;
    if (call.request instanceof AlarmPost) return this.prepareAlarm(call.request.alarm);
    if (identity) return this.prepareKeyed();
    this.tracked = this.shard.openCall(this.key);
    return undefined;
  }

  /** Every request with the call's token passes this, so a repeat can neither see nor change the state. */
  async admit(takesTurn: boolean): Promise<void> {
    if (this.delivered.identity) await this.recall();
    if (this.earlier) throw new Problem('call_ended', 'the call is a repeat of one that has committed');
    if (takesTurn) await (this.takingTurn ??= this.takeTurn());
  }

  stage(write: Write, bytes: number): void {
    if (!this.isOpen) throw callEnded();
    if (this.stagedWrites >= MAX_STAGED_WRITES || this.stagedBytes + bytes > MAX_STAGED_BYTES)
      throw new Problem(
        'too_large',
        `a call stages at most ${MAX_STAGED_WRITES} writes, of ${MAX_STAGED_BYTES} bytes together`,
      );
    const heldBytes = write.kind === 'alarm' ? ALARM_COPIES * bytes : bytes;
    this.charge(WRITE_OVERHEAD_BYTES + ('name' in write ? write.name.length : 0) + heldBytes);
    this.stagedWrites++;
    this.stagedBytes += bytes;
    this.changes.add(write);
  }

  /** A call that stages an alarm has all of its key's in memory, even once the cache has dropped them. */
  keepAlarms(bytes: number): void {
    if (this.isOpen && !this.keepsAlarms) this.charge(bytes);
    this.keepsAlarms = true;
  }

  async finish(given: HttpResponse): Promise<HttpResponse> {
    let response = given;
    this.close();
    try {
      if (this.earlier) {
        discard(response);
        return this.replayed(this.earlier);
      }
      if (this.changes.isEmpty || !this.isSuccess(response)) return response;
      response = await this.hold(response);
      if (this.isSuccess(response)) await this.commit(response);
      return response;
    } catch (error) {
      discard(response);
      throw error;
    } finally {
      this.end();
    }
  }

  end(): void {
    this.close();
    this.tracked?.close();
    this.tracked = undefined;
    this.endTurn?.();
    this.share?.release();
  }

  private close(): void {
    if (this.isOpen) this.onClosed();
    this.isOpen = false;
  }

  private async prepareKeyed(): Promise<HttpResponse | undefined> {
    const { recalls } = this.parts;
    const untilMs = monotonicMs() + RECALL_WAIT_MS;
    const isKnown = this.recall().then(
      () => {
        recalls.areSlow &&= monotonicMs() > untilMs;
        return true;
      },
      () => false,
    );
    if (!recalls.areSlow && (await before(untilMs, isKnown)) === undefined) recalls.areSlow = true;
    if (this.earlier) return this.replayed(this.earlier);
    this.open();
    return undefined;
  }

  /** The call may have waited for its turn behind one that has removed the alarm, or replaced it. */
  private async prepareAlarm(sent: Alarm): Promise<undefined> {
    const attempt = nextAttempt(sent);
    const { name } = attempt;
    this.open().noteAlarmRead(name);
    const alarms = await this.shard.alarms(this.key).catch(() => []);
    if (occurrenceOf(alarms, attempt)?.json !== sent.json)
      throw new NotDelivered('the alarm is no longer due');
    // It comes first, so that the handler may set the same name again.
    this.changes.add({
      kind: 'alarm',
      name,
      apply: (current) => {
        const due = occurrenceOf(current, attempt);
        // One that was set for the same time meanwhile, to fire once, has yet to be sent.
        const isDelivered = due && (due.json === sent.json || (repeats(due) && repeats(sent)));
        return isDelivered ? afterDelivery(current, due, this.parts.now(), nextCronTime) : current;
      },
    });
  }

  private open(): Conflicts {
    if (!this.shard.isHeld) throw new NotDelivered('the shard is not held here');
    this.tracked = this.shard.openCall(this.key);
    return this.tracked.conflicts;
  }

  /** Asks again only if it has failed. */
  private recall(): Promise<void> {
    this.recalling ??= this.shard.recall(this.key, this.delivered.identity?.id ?? '').then(
      (earlier) => void (this.earlier = earlier),
      (error: unknown) => {
        this.recalling = undefined;
        throw error;
      },
    );
    return this.recalling;
  }

  private replayed({ fingerprint, json }: StoredReply): HttpResponse {
    if (fingerprint !== this.delivered.identity?.fingerprint) throw mismatchedRepeat();
    return replay(parseReply(json));
  }

  /** A handler that is slow, or waits for another call to its key, keeps the turn only until it counts as long work. */
  private async takeTurn(): Promise<void> {
    const { id, chain } = this.delivered.call;
    const waiter = { waitUntilMs: monotonicMs() + TURN_WAIT_MS, bytes: 0, id, chain };
    const passOn = await this.call
      .during('turn', this.parts.turns.take(this.key, waiter))
      .catch(() => undefined);
    if (!passOn || !this.isOpen) return passOn?.();
    const endTurn = (): void => {
      clearTimeout(timer);
      this.endTurn = undefined;
      passOn();
    };
    const timer = setTimeout(endTurn, LONG_WORK_MS);
    this.endTurn = endTurn;
  }

  private charge(bytes: number): void {
    this.share ??= this.parts.staged.share(this.key);
    if (!this.share.take(bytes)) throw noRoomToStage();
  }

  /** gRPC's own status is in the trailers, unless the call has failed before its first message. */
  private isSuccess({ status, headers, trailers = [], body }: HttpResponse): boolean {
    const { alarm, isGrpc } = this.delivered.call;
    if (status >= (alarm ? 300 : 400)) return false;
    if (!isGrpc) return true;
    const grpcStatus = headerValue([...headers, ...trailers], 'grpc-status');
    return grpcStatus === undefined ? body instanceof BodyStream : grpcStatus === '0';
  }

  /** Waits for as much of the response as the commit depends on. */
  private async hold(response: HttpResponse): Promise<HttpResponse> {
    const { call, identity } = this.delivered;
    const { callTimeoutMs } = this.parts;
    if (!call.isGrpc && (!identity || isOpenEnded(response))) return response;
    const waitMs = call.isGrpc || hasKnownLength(response) ? callTimeoutMs : SHORT_BODY_MS;
    // On its way to the database, a body is in the heap twice.
    const held = await holdResponse(response, waitMs, (bytes) => this.charge(2 * bytes));
    if (!call.isGrpc || !(held.body instanceof BodyStream)) return held;
    discard(held);
    throw new Problem(
      'too_large',
      `nothing was stored: a gRPC call that stages writes must end its answer within ${MAX_HELD_BODY_BYTES} bytes and ${callTimeoutMs / 1000} s`,
    );
  }

  private async commit(response: HttpResponse): Promise<void> {
    const { key, changes, conflicts, delivered, parts } = this;
    const { identity } = delivered;
    const reply = identity && {
      idempotencyKey: identity.id,
      fingerprint: identity.fingerprint,
      json: formatReply(response),
    };
    // An alarm whose handler has staged nothing has been delivered, whatever else has happened to its key.
    const check = (): void => (this.stagedWrites > 0 ? conflicts?.checkStaged(changes) : undefined);
    try {
      await this.call.during('commit', this.shard.commit(key, changes, { author: conflicts, reply, check }));
      parts.metrics.requests.count('commit', 'ok');
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      parts.metrics.requests.count('commit', error.code);
      // The caller is no stale owner, and its next try goes to the new one.
      throw error.code === 'not_owner'
        ? new Problem('storage_failed', `nothing was stored: ${error.message}`)
        : error;
    }
  }
}

export function callEnded(): Problem {
  return new Problem(
    'call_ended',
    'Shardset-Commit: response needs the token of a routed call for this key, whose response has not begun. Leave it out to write at once',
  );
}

export function noRoomToStage(): Problem {
  return new Problem(
    'overloaded',
    'the writes that wait in this pod take all the room that there is for them',
  );
}
