import { Bag, type Slot } from '../../core/data/bag.js';
import { Problem } from '../../core/errors.js';
import { BodyStream } from '../../core/http/body-stream.js';
import type { LossReason } from '../../core/member/grant.js';
import type { Admission } from '../../core/member/member.js';
import { hasCall, hasKey } from '../../core/routing/chain.js';
import { streamCutAtMs, type StreamWait } from '../../core/routing/streams.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import type { Membership } from '../member/membership.js';
import { NotDelivered, type HttpResponse } from '../transport/messages.js';
import { AwaitedAnswer } from './awaited-answer.js';
import type { Call } from './call.js';
import { hasKnownLength, whenClosed } from '../transport/responses.js';

const withoutQuery = ({ path }: Call): string | undefined => path.split('?', 1)[0];

/** One call that the app is serving. */
export class InFlightCall {
  /** Fires when the shard is lost. */
  readonly cut = new Cancel();
  private body: BodyStream | undefined;
  private state: 'unanswered' | 'sized' | 'streamed' = 'unanswered';
  private streamWait: StreamWait | undefined;
  private timer: NodeJS.Timeout | undefined;
  private awaited: AwaitedAnswer | undefined;
  /** The caller's response, and the app's answer if that is awaited. */
  private openParts = 1;
  private busyForMs = 0;
  private readonly slot: Slot<InFlightCall>;

  constructor(
    readonly call: Call,
    readonly key: string | undefined,
    readonly admission: Admission,
    others: Bag<InFlightCall>,
  ) {
    this.slot = others.place(this);
  }

  /** From now on it stays in flight until the app has answered, even after `end`. `onGivenUp` hears that it never did. */
  awaitAnswer(streamSeconds: number | undefined, onGivenUp: () => void): AwaitedAnswer {
    const { call, cut } = this;
    const onOver = (busyForMs: number): void => {
      this.busyForMs = busyForMs;
      if (busyForMs === Infinity) onGivenUp();
      // This can run inside an event of the member, which must not be changed until that has returned.
      queueMicrotask(() => this.end());
    };
    this.openParts++;
    this.awaited = new AwaitedAnswer({ call, cut, streamSeconds, onOver });
    return this.awaited;
  }

  /** It stays in flight until the app has sent all of the response. If this throws, the caller must end it. */
  onResponse(response: HttpResponse): void {
    const { call } = this;
    if (!(response.body instanceof BodyStream)) return this.end();
    this.body = response.body;
    this.state = hasKnownLength(response) ? 'sized' : 'streamed';
    call.noteResponse(response);
    const end = this.end.bind(this);
    if (call.subscription) call.subscription.onClose(end);
    else whenClosed(response, end);
    if (this.cut.aborted) this.cutOff('the owner lost the shard');
    else if (this.streamWait) this.onClosing(this.streamWait);
  }

  /** Nothing ends at once here, since the member is in the middle of a change. */
  onClosing(wait: StreamWait): void {
    const { call } = this;
    this.streamWait = wait;
    clearTimeout(this.timer);
    if (call.subscription) return call.subscription.close();
    this.timer = callAt(streamCutAtMs(wait, monotonicMs()), () => {
      const isUploading = call.request.length === undefined && call.upload?.isClosed === false;
      const isStream = [this.state, this.awaited?.stage].some(
        (each) => each === 'streamed' || each === 'broken',
      );
      if (isStream || (this.state === 'unanswered' && isUploading))
        this.cutOff('the stream outlasted the wait of a handoff', false);
    });
  }

  cutOff(reason: string, isLost = true): void {
    this.cut.abort(new Problem('outcome_unknown', reason));
    this.call.subscription?.close(0);
    this.awaited?.cutOff(reason, isLost);
    this.body?.abort(reason);
  }

  end(): void {
    if (--this.openParts > 0) return;
    clearTimeout(this.timer);
    this.slot.leave();
    this.admission.end(monotonicMs(), this.busyForMs);
  }
}

/** The calls in flight at this owner. A release waits for them, and ends their subscriptions. */
export class InFlightCalls {
  /** A shard's bag stays until the shard is lost. */
  private readonly byShard = new Map<number, Bag<InFlightCall>>();
  /** Those that are addressed to the member, and may be for any of its shards. */
  private readonly toMember = new Bag<InFlightCall>();

  admit({ member }: Membership, shard: number, key: string, call: Call, isInSession: boolean): InFlightCall {
    this.checkCycle(shard, key, call);
    const admission = member.admit(shard, monotonicMs(), isInSession ? 'session' : call.nested);
    if (!admission) throw new NotDelivered('the shard is not held here');
    const calls = this.byShard.get(shard) ?? new Bag();
    this.byShard.set(shard, calls);
    return new InFlightCall(call, key, admission, calls);
  }

  /** The pod cannot finish a drain, and its app exit, until `onResponded` is called. */
  admitToMember({ member }: Membership, call: Call): { inFlight: InFlightCall; onResponded: () => void } {
    const hold = member.holdAny(monotonicMs());
    if (!hold) throw new NotDelivered('this pod keeps no shard');
    const admission = { epoch: hold.epoch, stamp: undefined, end: () => undefined };
    const inFlight = new InFlightCall(call, undefined, admission, this.toMember);
    return { inFlight, onResponded: () => hold.end(monotonicMs()) };
  }

  onClosing(shard: number, wait: StreamWait): void {
    for (const each of this.byShard.get(shard)?.items ?? []) each.onClosing(wait);
  }

  onLost(shard: number, reason: LossReason): void {
    const calls = this.byShard.get(shard)?.items ?? [];
    this.byShard.delete(shard);
    // The other reasons end all the pod's grants at once.
    if (reason !== 'released' && reason !== 'timeout') calls.push(...this.toMember.items);
    for (const each of calls) each.cutOff('the owner lost the shard');
  }

  /** The SDK checks its own messages, since it knows when a handler has ended. */
  private checkCycle(shard: number, key: string, next: Call): void {
    const { nested } = next;
    if (nested?.kind !== 'plain' || !hasKey(nested.chain, key)) return;
    const isCaller = (other: InFlightCall): boolean =>
      other.key === key &&
      withoutQuery(other.call) === withoutQuery(next) &&
      hasCall(nested.chain, other.call.id);
    if (this.byShard.get(shard)?.items.some(isCaller))
      throw new Problem('call_cycle', 'the call was made on behalf of one for the same key and path');
  }
}
