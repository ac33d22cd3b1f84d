import { Bag, type Slot } from '../../core/data/bag.js';
import { Problem } from '../../core/errors.js';
import { monotonicMs } from '../../runtime/clock.js';
import { NotDelivered, outcomeUnknown, type HttpResponse, type OutgoingRequest } from './messages.js';

export const CONNECT_TIMEOUT_MS = 2000;
/** One timer for all of a transport's requests, in place of one for each. */
const CHECK_EVERY_MS = 100;

/** A request that waits for its response's head: what every transport does about deadlines and cancelling. */
export class PendingRequest {
  /** A byte of it may have left. */
  isSent = false;
  isWaiting = true;
  private silentSinceMs = monotonicMs();
  private readonly cancel = (): void => this.onCancelled();
  private readonly slot: Slot<PendingRequest>;

  constructor(
    readonly request: OutgoingRequest,
    private readonly resolve: (response: HttpResponse) => void,
    private readonly reject: (error: Error) => void,
    waiting: Bag<PendingRequest>,
  ) {
    this.slot = waiting.place(this);
    for (const each of request.cancels) each.listen(this.cancel);
  }

  /** Set by the transport: takes the request off its connection. */
  onAbort: { abort(reason: string): void } | undefined;

  noteProgress(): void {
    this.silentSinceMs = monotonicMs();
  }

  onResponse(response: HttpResponse): void {
    if (this.settle()) this.resolve(response);
  }

  /** Without an error, the outcome follows from whether the request was sent. */
  fail(reason: string, error?: Error): void {
    if (!this.settle()) return;
    this.reject(error ?? (this.isSent ? outcomeUnknown(reason) : new NotDelivered(reason)));
    this.onAbort?.abort(reason);
  }

  checkSilence(nowMs: number): void {
    const { silenceMs, onSilence } = this.request;
    if (nowMs < this.silentSinceMs + silenceMs) return;
    const reason = `no answer came within ${silenceMs / 1000} s`;
    if (onSilence) onSilence(reason);
    else this.fail(reason);
  }

  private onCancelled(): void {
    const reason = this.request.cancels.find(({ aborted }) => aborted)?.reason;
    this.fail(reason instanceof Problem ? reason.message : 'the call was cancelled');
  }

  private settle(): boolean {
    if (!this.isWaiting) return false;
    this.slot.leave();
    for (const each of this.request.cancels) each.stopListening(this.cancel);
    this.isWaiting = false;
    return true;
  }
}

/** The waiting requests of one transport. */
export class PendingRequests {
  private readonly waiting = new Bag<PendingRequest>();
  private timer: NodeJS.Timeout | undefined;

  get size(): number {
    return this.waiting.size;
  }

  begin(request: OutgoingRequest, start: (pending: PendingRequest) => void): Promise<HttpResponse> {
    for (const { aborted } of request.cancels)
      if (aborted) return Promise.reject(new NotDelivered('the call was cancelled'));
    this.timer ??= setInterval(() => this.check(), CHECK_EVERY_MS).unref();
    return new Promise((resolve, reject) =>
      start(new PendingRequest(request, resolve, reject, this.waiting)),
    );
  }

  /** Fails the requests whose response has not begun. */
  failAll(reason: string): void {
    for (const pending of this.waiting.items) pending.fail(reason);
  }

  private check(): void {
    const nowMs = monotonicMs();
    for (const pending of this.waiting.items) pending.checkSilence(nowMs);
    if (this.waiting.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
