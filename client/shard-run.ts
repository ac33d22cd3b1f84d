import { setMaxListeners } from 'node:events';
import { backOff } from './pause.js';

const MAX_RESTART_DELAY_MS = 10_000;

/** The reason of a shard's signals. */
export class ShardEnded extends Error {
  override readonly name = 'ShardEnded';

  /** `released`: flush, then return. `lost` and `expired`: stop at once, since another pod may own the shard. */
  constructor(readonly why: 'released' | 'lost' | 'expired') {
    super(`the shard was ${why}`);
  }
}

export interface ShardGrant {
  epoch: number;
  /** Fires when the pod may no longer act at all. During a release, that is at the deadline. */
  lost: AbortSignal;
  /** Reads the clock, so it is right even just after a pause, before any signal has fired. */
  held(): boolean;
}

/** A release waits for the returned promise. If it rejects before the signal has fired, it is run again. */
export type ShardHandler = (shard: number, signal: AbortSignal, grant: ShardGrant) => void | Promise<void>;

/** One grant of one shard, and the handlers that run for it. */
export class ShardRun {
  private readonly stopping = new AbortController();
  private readonly loss = new AbortController();
  private readonly tasks: Promise<void>[];
  private releaseByMs = Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly shard: number,
    readonly epoch: number,
    /** The handlers of this shard's previous grant. They never overlap with ours. */
    private readonly previous: Promise<void>,
    private readonly checkClock: () => void,
    private readonly onError: (error: unknown) => void,
  ) {
    this.tasks = [previous];
    setMaxListeners(0, this.stopping.signal, this.loss.signal);
  }

  get isLost(): boolean {
    return this.loss.signal.aborted;
  }

  start(handler: ShardHandler): void {
    const { signal } = this.stopping;
    const grant = { epoch: this.epoch, lost: this.loss.signal, held: () => this.isHeld() };
    const supervise = async (): Promise<void> => {
      for (let failures = 1; !signal.aborted; failures++) {
        try {
          return await handler(this.shard, signal, grant);
        } catch (error) {
          const isAbort =
            signal.aborted &&
            [error, (error as Error | undefined)?.cause].some((each) => each instanceof ShardEnded);
          if (!isAbort) this.onError(error);
          await backOff(failures, MAX_RESTART_DELAY_MS, signal);
        }
      }
    };
    this.tasks.push(this.previous.then(supervise));
  }

  async ended(): Promise<void> {
    await Promise.all(this.tasks);
  }

  release(byMs: number): void {
    if (this.stopping.signal.aborted) return;
    this.releaseByMs = byMs;
    this.timer = setTimeout(() => this.lose('expired'), byMs - performance.now());
    this.stopping.abort(new ShardEnded('released'));
  }

  lose(why: 'lost' | 'expired'): void {
    clearTimeout(this.timer);
    const reason = new ShardEnded(why);
    this.loss.abort(reason);
    this.stopping.abort(reason);
  }

  private isHeld(): boolean {
    this.checkClock();
    if (performance.now() >= this.releaseByMs) this.lose('expired');
    return !this.isLost;
  }
}
