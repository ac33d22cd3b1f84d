/** A key that has more than one in this many of the calls is sure to have a counter. */
export const SKETCH_COUNTERS = 256;
/** Among very many keys, the counters below this share of the calls belong to whichever came last. */
const LEAST_SHARE = 0.001;
const WINDOW_MS = 1000;
/** Each window begins by counting every call, and halves its sampling rate after each this many samples. */
const SAMPLES_PER_RATE = 128;

interface Counter {
  key: string;
  shard: number;
  /** Decides which counter a new key takes. */
  count: number;
  /** The part of `count` that is known to be this key's. */
  own: number;
}

export interface KeyCount {
  key: string;
  shard: number;
  /** Its calls, each of which counts for less the longer ago it was. */
  calls: number;
}

/** Finds the busiest keys in fixed memory: Space-Saving (Metwally and others, 2005) over a sample, with exponential decay. */
export class KeySketch {
  private readonly byKey = new Map<string, Counter>();
  private counters: Counter[] = [];
  /** The counts are as of this time, so a later call weighs more than 1. */
  private windowAtMs = -Infinity;
  private samples = 0;
  /** How many calls a sample stands for. */
  private stride = 1;
  private untilSample = 1;

  constructor(
    /** The time constant of the decay. */
    public decayMs: number,
    private readonly random: () => number,
  ) {}

  get size(): number {
    return this.byKey.size;
  }

  /** Under load, nearly every call costs two comparisons. */
  countCall(key: string, shard: number, nowMs: number): void {
    if (nowMs >= this.windowAtMs + WINDOW_MS) this.beginWindow(nowMs);
    if (--this.untilSample > 0) return;
    // A key that is sampled once may have had just that call.
    this.add(key, shard, this.stride, 1, nowMs);
    if (++this.samples % SAMPLES_PER_RATE === 0) this.stride *= 2;
    // Random gaps, since a fixed one would always miss, or always meet, a key that comes in a rhythm.
    this.untilSample =
      this.stride === 1 ? 1 : Math.ceil(Math.log1p(-this.random()) / Math.log1p(-1 / this.stride));
  }

  /** For calls that were counted elsewhere. */
  countCalls(key: string, shard: number, calls: number, nowMs: number): void {
    if (nowMs >= this.windowAtMs + WINDOW_MS) this.beginWindow(nowMs);
    if (calls > 0) this.add(key, shard, calls, calls, nowMs);
  }

  keepShards(keeps: (shard: number) => boolean): void {
    for (const { key, shard } of this.counters) if (!keeps(shard)) this.byKey.delete(key);
    this.counters = [...this.byKey.values()];
  }

  /** The keys that stand out, in no order. */
  counts(nowMs: number): KeyCount[] {
    const left = this.leftAt(nowMs);
    const least = LEAST_SHARE * this.counters.reduce((sum, { count }) => sum + count, 0);
    return this.counters
      .filter(({ own }) => own >= least)
      .map(({ key, shard, own }) => ({ key, shard, calls: own * left }));
  }

  private leftAt(nowMs: number): number {
    return Math.exp((this.windowAtMs - nowMs) / this.decayMs);
  }

  private beginWindow(nowMs: number): void {
    const left = this.leftAt(nowMs);
    for (const counter of this.counters) {
      counter.count *= left;
      counter.own *= left;
    }
    this.windowAtMs = nowMs;
    this.samples = 0;
    this.stride = this.untilSample = 1;
  }

  private add(key: string, shard: number, calls: number, certainCalls: number, nowMs: number): void {
    const weight = 1 / this.leftAt(nowMs);
    const known = this.byKey.get(key);
    const counter = known ?? this.takeCounter(key, shard);
    counter.count += calls * weight;
    counter.own += (known ? calls : certainCalls) * weight;
  }

  /** The key inherits the least count, so that it can outlast the keys that come once. */
  private takeCounter(key: string, shard: number): Counter {
    const isFull = this.counters.length >= SKETCH_COUNTERS;
    const counter = isFull
      ? this.counters.reduce((least, each) => (each.count < least.count ? each : least))
      : { key, shard, count: 0, own: 0 };
    if (isFull) this.byKey.delete(counter.key);
    else this.counters.push(counter);
    counter.key = key;
    counter.shard = shard;
    counter.own = 0;
    this.byKey.set(key, counter);
    return counter;
  }
}
