import type { Bag, Slot } from '../../core/data/bag.js';
import { Problem } from '../../core/errors.js';
import { BodyStream } from '../../core/http/body-stream.js';
import type { Admission } from '../../core/member/member.js';
import type { AboutWork, WorkKind } from '../../core/member/work.js';
import { streamCutAtMs, type MoveStage } from '../../core/routing/streams.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import type { HttpResponse } from '../transport/messages.js';
import { hasKnownLength, whenClosed } from '../transport/responses.js';
import { AwaitedAnswer } from './awaited-answer.js';
import type { Call } from './call.js';

const SLOW_CALLER_CHECK_MS = 50;

/** One call that the app is serving. */
export class InFlightCall implements AboutWork {
  /** Fires when the shard is lost. */
  readonly cut = new Cancel();
  private body: BodyStream | undefined;
  private state: 'unanswered' | 'sized' | 'streamed' = 'unanswered';
  /** A subscription that a move waits for, as for any work. */
  private isLongSubscription = false;
  private handoff: MoveStage | undefined;
  /** When the handoff or the response began, whichever is later. */
  private waitedSinceMs = 0;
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
    private readonly onCut: () => void,
  ) {
    this.slot = others.place(this);
    if (admission.work) admission.work.about = this;
  }

  get kind(): WorkKind {
    if (this.call.request.isUpgrade) return 'websocket';
    return this.isStream ? 'stream' : 'call';
  }

  get method(): string {
    return this.call.request.method;
  }

  get requestId(): string {
    return this.call.request.requestId;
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

  /**
   * It stays in flight until the app has sent all of the response. If this throws, the caller must end it.
   * A subscription is closed when its shard moves, unless it `isLongSubscription`.
   */
  onResponse(response: HttpResponse, isLongSubscription = false): void {
    const { call } = this;
    if (!(response.body instanceof BodyStream)) return this.end();
    this.body = response.body;
    this.state = hasKnownLength(response) ? 'sized' : 'streamed';
    call.noteResponse(response);
    const end = this.end.bind(this);
    if (call.subscription) call.subscription.onClose(end);
    else whenClosed(response, end);
    this.isLongSubscription = isLongSubscription;
    if (this.cut.aborted) return this.cutOff('the owner lost the shard');
    if (this.handoff) {
      this.waitedSinceMs = monotonicMs();
      this.onHandoff(this.handoff);
    }
    if (call.subscription && !isLongSubscription) this.admission.endWork(monotonicMs());
  }

  /** Nothing ends at once here, since the member is in the middle of a change. */
  onHandoff(handoff: MoveStage | undefined): void {
    const { subscription } = this.call;
    if (!this.handoff) this.waitedSinceMs = monotonicMs();
    this.handoff = handoff;
    clearTimeout(this.timer);
    if (!handoff) return;
    if (!subscription)
      this.timer = callAt(streamCutAtMs(handoff, this.waitedSinceMs), () => this.onOverdue(handoff));
    else if (handoff.isShut && !this.isLongSubscription) subscription.close();
    else if (handoff.isShut)
      this.timer = callAt(handoff.workEndsAtMs, () => {
        this.onCut();
        subscription.close();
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

  private get isStream(): boolean {
    const { call, state, awaited } = this;
    if (state === 'unanswered' && call.request.length === undefined && this.isUploading) return true;
    return state === 'streamed' || awaited?.stage === 'streamed' || awaited?.stage === 'broken';
  }

  private get isUploading(): boolean {
    return this.call.upload?.isClosed === false;
  }

  /** The time for streams is over. Any other call is waited for until the shard is lost, unless its caller is what holds it up. */
  private onOverdue({ isShut, streamsEndAtMs }: MoveStage): void {
    if (this.isStream && isShut) this.giveUp('the stream outlasted the wait of a handoff');
    else if (this.isStream) this.admission.endWork(monotonicMs());
    else if (isShut) this.timer = callAt(streamsEndAtMs, () => this.dropSlowCaller());
  }

  /** It may turn slow at any time until the shard is lost. */
  private dropSlowCaller(): void {
    const { body, awaited } = this;
    const reason = 'the caller was too slow for a handoff';
    if (this.isStream || (this.state === 'unanswered' && this.isUploading)) return this.giveUp(reason);
    if (body?.hasPaused && !awaited) return this.giveUp(reason);
    // The sidecar reads on in the caller's place, so that the handler can end. If too much is left, it counts as a stream.
    if (body?.hasPaused) body.abort(reason);
    if (this.openParts > 0) this.timer = setTimeout(() => this.dropSlowCaller(), SLOW_CALLER_CHECK_MS);
  }

  private giveUp(reason: string): void {
    this.onCut();
    this.cutOff(reason, false);
  }
}
