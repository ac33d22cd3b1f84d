import { BodyStream } from '../../core/http/body-stream.js';
import { ABANDONED_CALL_MS, ABANDONED_STREAM_MS, MAX_ABANDONED_BODY_BYTES } from '../../core/limits.js';
import type { Cancel } from '../../runtime/cancel.js';
import { discard, outcomeUnknown, type HttpResponse } from '../transport/messages.js';
import { hasKnownLength } from '../transport/responses.js';
import type { Call } from './call.js';

export interface AwaitedAnswerOptions {
  call: Call;
  /** Ends the call to the app. */
  cut: Cancel;
  /** `handoff.streamSeconds`. */
  streamSeconds: number | undefined;
  /** `busyForMs` is how long the app may still be at work, if it has not answered. */
  onOver(busyForMs: number): void;
}

/**
 * A handler goes on when its caller has left, and only its answer shows that it has ended. So where state moves, the
 * sidecar takes the caller's place, and the call stays in flight.
 */
export class AwaitedAnswer {
  /** `broken`: the connection to the app had to be closed, so all that can be done is to give the handler time. */
  stage: 'unanswered' | 'sized' | 'streamed' | 'broken' | 'over' = 'unanswered';
  private timer: NodeJS.Timeout | undefined;
  private source: BodyStream | undefined;
  private leaveRoom: (() => void) | undefined;
  private onOverdue: ((reason: string) => void) | undefined;

  constructor(private readonly options: AwaitedAnswerOptions) {}

  /** Fails the call for its caller, and goes on waiting for the app's answer. */
  readonly onSilence = (reason: string): void => this.onOverdue?.(reason);

  /** Resolves to the response, whose body can be discarded without the app's noticing. */
  follow(answering: Promise<HttpResponse>): Promise<HttpResponse> {
    const { call } = this.options;
    this.leaveRoom = call.keepRoom();
    call.hangUp.whenAborted(this.onCallerLeft);
    return answering.then(
      (response) => this.onResponse(response),
      (error: unknown) => {
        this.onFailed();
        throw error;
      },
    );
  }

  /** Fails at `onSilence`, and leaves the call running. */
  inTime(answering: Promise<HttpResponse>): Promise<HttpResponse> {
    return new Promise((resolve, reject) => {
      this.onOverdue = (reason) => {
        this.onOverdue = undefined;
        reject(outcomeUnknown(reason));
        answering.then(discard, reject);
      };
      answering.then(resolve, reject);
    });
  }

  /**
   * Stops waiting, because a handoff has cut the stream or the shard `isLost`. A grant that has only lapsed can resume and
   * then move, so a handler that may still be at work is recorded as busy.
   */
  cutOff(reason: string, isLost: boolean): void {
    this.source?.abort(reason);
    this.end(isLost && this.isHandlerAtWork ? ABANDONED_CALL_MS : 0);
  }

  private readonly onCallerLeft = (): void => {
    if (this.stage !== 'over' && !this.timer) this.giveUpAfter(ABANDONED_CALL_MS);
  };

  private get isHandlerAtWork(): boolean {
    return this.stage === 'unanswered' || this.stage === 'sized';
  }

  private get streamMs(): number {
    const { streamSeconds } = this.options;
    return streamSeconds === undefined
      ? ABANDONED_STREAM_MS
      : Math.min(ABANDONED_CALL_MS, streamSeconds * 1000);
  }

  private onResponse(response: HttpResponse): HttpResponse {
    const { body: source } = response;
    if (
      !(source instanceof BodyStream) ||
      this.stage === 'over' ||
      this.options.call.subscribesBy(response)
    ) {
      this.end(0);
      return response;
    }
    this.source = source;
    this.stage = hasKnownLength(response) ? 'sized' : 'streamed';
    let maxBytes = Infinity;
    const body = new BodyStream({
      resume: () => source.resume(),
      cancel: () => {
        if (source.isClosed || maxBytes < Infinity) return source.resume();
        // A body of unknown length may never end.
        if (this.stage === 'streamed') this.giveUpAfter(this.streamMs);
        maxBytes = source.receivedBytes + MAX_ABANDONED_BODY_BYTES;
        source.resume();
      },
    });
    source.onClose(() => (source.isComplete ? this.end(0) : this.onFailed()));
    source.pipeTo({
      write: (chunk) => {
        if (source.receivedBytes <= maxBytes) return body.push(chunk);
        this.onBroken();
        source.cancel();
        return false;
      },
      end: (trailers) => body.end(trailers),
      fail: (reason) => body.fail(reason),
    });
    return { ...response, body };
  }

  /** Unless the caller broke its upload off, the app has ended the call itself. */
  private onFailed(): void {
    if (this.options.call.upload?.isBrokenOff) this.onBroken();
    else if (this.stage !== 'broken') this.end(0);
  }

  private onBroken(): void {
    if (this.stage === 'over') return;
    this.stage = 'broken';
    this.giveUpAfter(this.streamMs);
  }

  private giveUpAfter(waitMs: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => {
      this.end(this.isHandlerAtWork ? Infinity : 0);
      this.options.cut.abort();
      this.source?.abort('the caller has left');
    }, waitMs).unref();
  }

  private end(busyForMs: number): void {
    if (this.stage === 'over') return;
    this.stage = 'over';
    clearTimeout(this.timer);
    this.options.call.hangUp.stopListening(this.onCallerLeft);
    this.leaveRoom?.();
    this.options.onOver(busyForMs);
  }
}
