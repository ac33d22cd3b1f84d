import { DEFAULT_LOAD, type Load } from '../resource/placement-spec.js';
import { formatRanges } from '../resource/ranges.js';
import { packKeyNames } from './key-names.js';
import { KeySketch } from './key-sketch.js';
import {
  MAX_SHOWN_KEYS,
  MAX_SHOWN_LOADS,
  packLoads,
  roundedLoad,
  type PackedLoads,
  type ShownLoads,
} from './report.js';

const FOLD_EVERY_MS = 500;
/** One call in a grant's first milliseconds would show as hundreds a second. */
const LEAST_SHOWN_MS = 1000;
/** A key that has fewer calls per second has gone quiet. */
export const LEAST_SHOWN_RATE = 0.01;
const NO_LOADS = packLoads([], 0);
/** An app that stays saturated says so again. */
export const SATURATION_LASTS_MS = 10_000;
export const MAX_SATURATED_SHARDS = 1024;

interface Gauge {
  epoch: number;
  foldedAtMs: number;
  measuredMs: number;
  /** Since the last fold. */
  calls: number;
  reported: number;
  /** Their ratio is the moving average. The weight rises from 0 to 1, so a young average is not too low. */
  sum: number;
  weight: number;
}

function emptyGauge(epoch: number, nowMs: number): Gauge {
  return { epoch, foldedAtMs: nowMs, measuredMs: 0, calls: 0, reported: 0, sum: 0, weight: 0 };
}

const averageOf = ({ sum, weight }: Gauge): number => (weight > 0 ? sum / weight : 0);

/** Smooths the load of each shard that a member holds, finds its busiest keys, and remembers which shards its app calls saturated. */
export class LoadMeter {
  /** Nothing if the operator is to get no loads. Calls are counted all the same, for metrics and for people. */
  private settings: Load | undefined;
  private readonly keys: KeySketch;
  private provisional: { atMs: number; loads: PackedLoads } | undefined;
  private readonly gauges = new Map<number, Gauge>();
  /** Shard to the time at which the app's word lapses. */
  private readonly saturated = new Map<number, number>();
  private latest: { atMs: number; report: PackedLoads | undefined } | undefined;

  constructor(random: () => number) {
    this.keys = new KeySketch(this.smoothingMs, random);
  }

  private get smoothingMs(): number {
    return (this.settings ?? DEFAULT_LOAD).smoothingSeconds * 1000;
  }

  /** `held` is every grant of the member's. */
  follow(held: ReadonlyMap<number, number> | undefined, settings: Load | undefined, nowMs: number): void {
    if (settings?.source !== this.settings?.source) {
      this.gauges.clear();
      this.provisional = undefined;
    }
    this.settings = settings;
    this.keys.decayMs = this.smoothingMs;
    this.latest = undefined;
    for (const [shard, { epoch }] of this.gauges) if (held?.get(shard) !== epoch) this.gauges.delete(shard);
    for (const shard of this.saturated.keys()) if (!this.gauges.has(shard)) this.saturated.delete(shard);
    this.keys.keepShards((shard) => this.gauges.has(shard));
    for (const [shard, epoch] of held ?? [])
      if (!this.gauges.has(shard)) this.gauges.set(shard, emptyGauge(epoch, nowMs));
  }

  countCall(shard: number, key: string | undefined, nowMs: number): void {
    const gauge = this.gauges.get(shard);
    if (!gauge) return;
    gauge.calls++;
    if (key !== undefined) this.keys.countCall(key, shard, nowMs);
  }

  /** For calls that the app has served without its sidecar. */
  countCalls(shard: number, key: string | undefined, calls: number, nowMs: number): void {
    const gauge = this.gauges.get(shard);
    if (!gauge) return;
    gauge.calls += calls;
    if (key !== undefined) this.keys.countCalls(key, shard, calls, nowMs);
  }

  /** The app's number stands until its next one. */
  record(shard: number, load: number, nowMs: number): void {
    const gauge = this.gauges.get(shard);
    if (!gauge) return;
    this.fold(gauge, nowMs);
    gauge.reported = load;
  }

  setSaturated(shard: number, isSaturated: boolean, nowMs: number): void {
    if (!isSaturated) this.saturated.delete(shard);
    else if (this.gauges.has(shard)) this.saturated.set(shard, nowMs + SATURATION_LASTS_MS);
  }

  saturatedShards(nowMs: number): number[] {
    for (const [shard, untilMs] of this.saturated) if (nowMs >= untilMs) this.saturated.delete(shard);
    return [...this.saturated.keys()];
  }

  total(nowMs: number): number {
    let total = 0;
    for (const gauge of this.gauges.values()) {
      if (nowMs >= gauge.foldedAtMs + FOLD_EVERY_MS) this.fold(gauge, nowMs);
      total += averageOf(gauge);
    }
    return total;
  }

  /** For the Lease. A shard is left out until it has been measured for one time constant. */
  report(nowMs: number): { load?: PackedLoads; saturated?: string } {
    if (!this.settings) return {};
    if (!this.latest || nowMs >= this.latest.atMs + FOLD_EVERY_MS)
      this.latest = { atMs: nowMs, report: this.measure(nowMs) };
    const saturated = formatRanges(this.saturatedShards(nowMs).slice(0, MAX_SATURATED_SHARDS));
    return { load: this.latest.report, saturated: saturated || undefined };
  }

  /** Adds what `shardset top` shows to the `load` of a report. Without `seal`, no key is named. */
  withShown(
    reported: PackedLoads | undefined,
    seal: ((names: string) => string) | undefined,
    nowMs: number,
  ): PackedLoads & ShownLoads {
    const load = reported ?? NO_LOADS;
    if (!this.provisional || nowMs >= this.provisional.atMs + FOLD_EVERY_MS) {
      if (!this.settings) for (const gauge of this.gauges.values()) this.fold(gauge, nowMs);
      const loads = this.pack(LEAST_SHOWN_MS, load.asOf, MAX_SHOWN_LOADS) ?? NO_LOADS;
      this.provisional = { atMs: nowMs, loads };
    }
    const shown = { ...load, provisional: this.provisional.loads };
    const busiest = this.busiestKeys(nowMs);
    if (busiest.length === 0) return shown;
    return {
      ...shown,
      keys: busiest.map(({ shard, rate }) => [shard, roundedLoad(rate)]),
      names: seal?.(packKeyNames(busiest.map(({ key }) => key))),
    };
  }

  /** A rate is smoothed as its shard's load is, so the two can be compared. */
  private busiestKeys(nowMs: number): { key: string; shard: number; rate: number }[] {
    const { smoothingMs } = this;
    return this.keys
      .counts(nowMs)
      .map(({ key, shard, calls }) => {
        const { measuredMs = 0, foldedAtMs = nowMs } = this.gauges.get(shard) ?? {};
        const heldMs = Math.max(LEAST_SHOWN_MS, measuredMs + nowMs - foldedAtMs);
        return { key, shard, rate: (calls * 1000) / (smoothingMs * -Math.expm1(-heldMs / smoothingMs)) };
      })
      .filter(({ rate }) => rate >= LEAST_SHOWN_RATE)
      .sort((a, b) => b.rate - a.rate)
      .slice(0, MAX_SHOWN_KEYS);
  }

  private measure(nowMs: number): PackedLoads | undefined {
    for (const gauge of this.gauges.values()) this.fold(gauge, nowMs);
    return this.pack(this.smoothingMs, -1);
  }

  /** The grants after `afterEpoch`, up to the first that has been measured for less than `leastMs`. */
  private pack(leastMs: number, afterEpoch: number, maxListed?: number): PackedLoads | undefined {
    let [newestEpoch, firstCold] = [0, Infinity];
    for (const { epoch, measuredMs } of this.gauges.values()) {
      newestEpoch = Math.max(newestEpoch, epoch);
      if (measuredMs < leastMs) firstCold = Math.min(firstCold, epoch);
    }
    const asOf = Math.min(newestEpoch, firstCold - 1);
    const warm: [shard: number, load: number][] = [];
    for (const [shard, gauge] of this.gauges)
      if (gauge.epoch > afterEpoch && gauge.epoch <= asOf) warm.push([shard, averageOf(gauge)]);
    return warm.length > 0 ? packLoads(warm, asOf, maxListed) : undefined;
  }

  private fold(gauge: Gauge, nowMs: number): void {
    const elapsedMs = nowMs - gauge.foldedAtMs;
    if (elapsedMs <= 0) return;
    const sample = this.settings?.source === 'Reported' ? gauge.reported : (gauge.calls * 1000) / elapsedMs;
    const fresh = -Math.expm1(-elapsedMs / this.smoothingMs);
    gauge.sum += fresh * (sample - gauge.sum);
    gauge.weight += fresh * (1 - gauge.weight);
    gauge.measuredMs += elapsedMs;
    gauge.foldedAtMs = nowMs;
    gauge.calls = 0;
  }
}
