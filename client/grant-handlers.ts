import { setMaxListeners } from 'node:events';
import { Bag } from '../core/data/bag.js';
import { DEFAULT_HANDLER_TIMEOUT_MS } from '../core/limits.js';
import { retry } from '../runtime/retry.js';
import { whenAborted } from '../runtime/waiting.js';
import { InFlight } from './in-flight.js';
import { LeaseSignals } from './lease-signals.js';
import { paced } from './pace.js';

const MAX_RESTART_DELAY_MS = 10_000;
/**
 * Running calls are abandoned before a handoff's deadline, to leave time for the stop hooks: this share of
 * it, up to the maximum.
 */
const MAX_STOPPING_MS = 1000;
const STOPPING_SHARE = 0.2;
/** More time is left where entities must also move to their next owner in it. */
const MAX_MOVING_MS = 10_000;
const MOVING_SHARE = 1 / 3;

/** The reason of a shard's signals. */
export class ShardEnded extends Error {
  override readonly name = 'ShardEnded';

  /** `released`: flush, then return. `lost` and `expired`: stop at once, since another pod may own the shard. */
  constructor(readonly why: 'released' | 'lost' | 'expired') {
    super(`the shard was ${why}`);
  }
}

/** These are shared, since making an error for each of thousands of shards would be a large part of ending them. */
const ENDED = {
  released: new ShardEnded('released'),
  lost: new ShardEnded('lost'),
  expired: new ShardEnded('expired'),
};

export interface ShardGrant {
  epoch: number;
  /** Fires when the pod may no longer act at all. During a release, that is at the deadline. */
  lost: AbortSignal;
  /** Reads the clock, so it is right even just after a pause, before any signal has fired. */
  held(): boolean;
}

/** A release waits for the returned promise. If it rejects before the signal has fired, it is run again. */
export type ShardHandler = (shard: number, signal: AbortSignal, grant: ShardGrant) => void | Promise<void>;

export type GrantHandler = (handlers: GrantHandlers) => void | Promise<void>;

/** By handler: a promise that ends when its last run for a shard has. */
export type LastRuns = Map<GrantHandler, Promise<void>>;

/** The sidecar's terms for a handoff. */
export interface Handoff {
  endsAtMs: number;
  /** Whether the sidecar is to fetch entities with no store from this process. */
  movesEntities: boolean;
}

/** One grant of one shard, and the handlers that run for it. */
export class GrantHandlers {
  private readonly signals = new LeaseSignals(() => ENDED.expired, Infinity);
  readonly signal: AbortSignal = this.signals.signal;
  readonly grant: ShardGrant;
  /** Set when a handoff has begun. From then on, only the sidecar knows which calls may still get in. */
  isClosing = false;
  /** Called each time that the sidecar says so. */
  onClose: (() => void) | undefined;
  handoffEndsAtMs = -Infinity;
  movesEntities = false;
  /** The messages in flight that the sidecar has not routed, and so cannot wait for by itself, and held work. */
  readonly unrouted = new InFlight();
  /** Those that it has routed. It stops waiting for one whose caller leaves, and the handler goes on. */
  readonly routed = new Bag<Promise<unknown>>();
  /** The app's shard handlers and held work, and the mailboxes at work. Any of them may still need an entity of the shard. */
  readonly busy = new InFlight();
  private readonly overdueController = new AbortController();
  /** Fires when the handoff can wait no longer for the calls in flight. */
  readonly overdue: AbortSignal = this.overdueController.signal;
  /** Halfway to `overdue`. From then on, a call that can wait for the next owner does so. */
  lateAtMs = -Infinity;
  private overdueTimer: NodeJS.Timeout | undefined;
  private readonly tasks: Promise<void>[] = [];

  constructor(
    readonly shard: number,
    readonly epoch: number,
    private readonly lastRuns: LastRuns,
    /**
     * Whether the sidecar's promise still stands. It is false from the moment of a loss, though the signals
     * of many shards take a while to fire.
     */
    private readonly isPromised: () => boolean,
    private readonly onError: (error: unknown) => void,
  ) {
    this.grant = { epoch, lost: this.signals.lost, held: () => this.isPromised() && this.signals.isHeld() };
    setMaxListeners(0, this.overdue);
  }

  /** A handler waits for its own run under an earlier grant, and for no other handler's. */
  start(handler: GrantHandler): void {
    const previous = this.lastRuns.get(handler);
    const task = Promise.race([previous, whenAborted(this.signal)]).then(() =>
      paced(() => this.supervise(handler)),
    );
    this.tasks.push(task);
    const last = Promise.all([previous, this.endOf(task)]).then(() => {
      if (this.lastRuns.get(handler) === last) this.lastRuns.delete(handler);
    });
    this.lastRuns.set(handler, last);
  }

  async ended(): Promise<void> {
    await Promise.all(this.tasks);
  }

  close({ endsAtMs, movesEntities }: Handoff): void {
    this.isClosing = true;
    this.handoffEndsAtMs = endsAtMs;
    this.onClose?.();
    if (this.overdueTimer && movesEntities === this.movesEntities) return;
    this.movesEntities = movesEntities;
    const leftMs = endsAtMs - performance.now();
    const keptMs = movesEntities
      ? Math.min(MAX_MOVING_MS, leftMs * MOVING_SHARE)
      : Math.min(MAX_STOPPING_MS, leftMs * STOPPING_SHARE);
    this.lateAtMs = performance.now() + (leftMs - keptMs) / 2;
    clearTimeout(this.overdueTimer);
    // Paced, since all of a leaving pod's shards reach this deadline at once.
    this.overdueTimer = setTimeout(() => void paced(() => this.overdueController.abort()), leftMs - keptMs);
  }

  release(handoff: Handoff): void {
    if (this.signal.aborted) return;
    // A sidecar of 0.2.0 says only now that state is to move.
    if (handoff.movesEntities) this.close(handoff);
    this.isClosing = true;
    this.signals.expireAt(handoff.endsAtMs);
    this.signals.windDown(ENDED.released);
  }

  lose(why: 'lost' | 'expired'): void {
    clearTimeout(this.overdueTimer);
    this.signals.end(ENDED[why]);
  }

  private async supervise(handler: GrantHandler): Promise<void> {
    const { signal } = this;
    await retry(() => (this.isPromised() ? handler(this) : undefined), {
      maxDelayMs: MAX_RESTART_DELAY_MS,
      signal,
      onFailure: (error) => {
        const isAbort =
          signal.aborted &&
          [error, (error as Error | undefined)?.cause].some((each) => each instanceof ShardEnded);
        if (!isAbort) this.onError(error);
      },
    });
  }

  /** A handler that never returns must not keep its shard from this pod for good. */
  private async endOf(task: Promise<void>): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const { lost } = this.grant;
    let onLost = (): void => undefined;
    const givenUp = new Promise<void>((resolve) => {
      const giveUp = (): void => {
        const seconds = DEFAULT_HANDLER_TIMEOUT_MS / 1000;
        this.onError(new Error(`a handler still runs ${seconds} s after shard ${this.shard} was lost`));
        resolve();
      };
      onLost = () => {
        timer = setTimeout(giveUp, DEFAULT_HANDLER_TIMEOUT_MS).unref();
      };
    });
    lost.addEventListener('abort', onLost);
    await Promise.race([task, givenUp]);
    lost.removeEventListener('abort', onLost);
    clearTimeout(timer);
  }
}
