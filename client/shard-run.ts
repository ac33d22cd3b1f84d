import { backOff } from './pause.js';
import { Mandate } from './mandate.js';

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
  private readonly mandate = new Mandate(() => new ShardEnded('expired'), Infinity);
  private readonly tasks: Promise<void>[];

  constructor(
    readonly shard: number,
    readonly epoch: number,
    /** The handlers of this shard's previous grant. They never overlap with ours. */
    private readonly previous: Promise<void>,
    private readonly checkClock: () => void,
    private readonly onError: (error: unknown) => void,
  ) {
    this.tasks = [previous];
  }

  start(handler: ShardHandler): void {
    const { signal, lost } = this.mandate;
    const grant = { epoch: this.epoch, lost, held: () => this.isHeld() };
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
    if (this.mandate.signal.aborted) return;
    this.mandate.expireAt(byMs);
    this.mandate.windDown(new ShardEnded('released'));
  }

  lose(why: 'lost' | 'expired'): void {
    this.mandate.end(new ShardEnded(why));
  }

  private isHeld(): boolean {
    this.checkClock();
    return this.mandate.isHeld();
  }
}
