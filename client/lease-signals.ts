import { setMaxListeners } from 'node:events';

/** The right to work on a shard or a range: a signal to wind down, one to stop at once, and a deadline. */
export class LeaseSignals {
  private readonly stopping = new AbortController();
  private readonly loss = new AbortController();
  readonly signal: AbortSignal = this.stopping.signal;
  readonly lost: AbortSignal = this.loss.signal;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly whyExpired: () => Error,
    private expiresAtMs: number,
  ) {
    setMaxListeners(0, this.signal, this.lost);
  }

  /** Reads the clock, so it is right even just after a pause, before the timer has fired. */
  isHeld(): boolean {
    if (!this.lost.aborted && performance.now() >= this.expiresAtMs) this.end(this.whyExpired());
    return !this.lost.aborted;
  }

  expireAt(atMs: number): void {
    this.expiresAtMs = atMs;
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.end(this.whyExpired()), atMs - performance.now());
  }

  windDown(reason: Error): void {
    this.stopping.abort(reason);
  }

  /** `lost` fires first, so that whoever `signal` wakes can tell that there is no time to flush. */
  end(reason: Error): void {
    clearTimeout(this.timer);
    this.loss.abort(reason);
    this.stopping.abort(reason);
  }
}
