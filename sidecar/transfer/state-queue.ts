import { KeyedQueue } from '../../core/data/keyed-queue.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';

/** Each holds up to 1 MiB. No one source may take all the turns, since it may be frozen. */
const AT_ONCE = 32;
const AT_ONCE_FROM_ONE_SOURCE = 8;
/** A look for those that are overdue goes through all that wait. */
const MIN_SWEEP_GAP_MS = 100;

export interface WaitingState {
  shard: number;
  sourceId: string;
  /** When it is too late for the state. */
  untilMs: number;
}

interface Source<T> {
  waiting: KeyedQueue<number, T>;
  running: number;
}

/** The states that wait for their turn to be fetched. There may be 65,536, so none has a timer or a promise of its own. */
export class StateQueue<T extends WaitingState> {
  private readonly sources = new Map<string, Source<T>>();
  private running = 0;
  private sweep: { atMs: number; timer: NodeJS.Timeout | undefined } | undefined;

  constructor(
    /** Must not reject. */
    private readonly fetch: (state: T) => Promise<void>,
    private readonly onOverdue: (state: T) => void,
  ) {}

  add(state: T): void {
    const source = this.sources.get(state.sourceId) ?? { waiting: new KeyedQueue(), running: 0 };
    this.sources.set(state.sourceId, source);
    source.waiting.set(state.shard, state);
    this.fill(source);
    if (source.waiting.size > 0) this.sweepBy(state.untilMs);
  }

  private fill(source: Source<T>): void {
    while (this.running < AT_ONCE && source.running < AT_ONCE_FROM_ONE_SOURCE) {
      const state = source.waiting.shift();
      if (!state) return;
      this.running++;
      source.running++;
      void this.fetch(state).then(() => this.onFetched(state.sourceId, source));
    }
  }

  private onFetched(sourceId: string, source: Source<T>): void {
    this.running--;
    source.running--;
    // To the back, so that the sources take turns.
    this.sources.delete(sourceId);
    if (source.running + source.waiting.size > 0) this.sources.set(sourceId, source);
    for (const each of this.sources.values()) this.fill(each);
  }

  private sweepBy(atMs: number): void {
    if (atMs >= (this.sweep?.atMs ?? Infinity)) return;
    clearTimeout(this.sweep?.timer);
    this.sweep = { atMs, timer: callAt(atMs, () => this.dropOverdue())?.unref() };
  }

  private dropOverdue(): void {
    const nowMs = monotonicMs();
    let nextMs = Infinity;
    this.sweep = undefined;
    for (const [sourceId, { waiting, running }] of this.sources) {
      for (const state of waiting.values()) {
        if (nowMs < state.untilMs) nextMs = Math.min(nextMs, state.untilMs);
        else {
          waiting.delete(state.shard);
          this.onOverdue(state);
        }
      }
      if (running + waiting.size === 0) this.sources.delete(sourceId);
    }
    this.sweepBy(Math.max(nextMs, nowMs + MIN_SWEEP_GAP_MS));
  }
}
