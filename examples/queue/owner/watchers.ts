const LONGEST_WATCH_MS = 20_000;
/** A pod that was woken has this long to take its message, before the next is woken in its place. */
const OFFER_MS = 20;

/** The pods that wait for a partition to have a message. One message wakes one: this pod, or else the longest waiting. */
export class Watchers {
  private waiting: (() => void)[] = [];
  private offered = 0;
  private timer: NodeJS.Timeout | undefined;

  /** `ready` is how many messages can be delivered. */
  constructor(private readonly ready: () => number) {}

  /** Resolves to that number, as soon as it is not 0. It takes no message, so its answer is safe to lose. */
  async wait(signal: AbortSignal, isLocal: boolean): Promise<number> {
    if (this.ready() > 0 || signal.aborted) return this.ready();
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiting = this.waiting.filter((each) => each !== wake);
        signal.removeEventListener('abort', wake);
        resolve();
      };
      const timer = setTimeout(wake, LONGEST_WATCH_MS);
      this.waiting = isLocal ? [wake, ...this.waiting] : [...this.waiting, wake];
      signal.addEventListener('abort', wake);
    });
    return this.ready();
  }

  /** Wakes a watcher for each message that none has been woken for. Call it after each change of the partition. */
  follow(): void {
    this.offered = Math.min(this.offered, this.ready());
    for (const wake of this.waiting) {
      if (this.offered >= this.ready()) break;
      this.offered++;
      wake();
    }
    if (this.offered === 0 || this.waiting.length === 0 || this.timer) return;
    this.timer = setTimeout(() => {
      [this.timer, this.offered] = [undefined, 0];
      this.follow();
    }, OFFER_MS);
  }

  wakeAll(): void {
    for (const wake of this.waiting) wake();
  }
}
