import type { Load } from '../resource/placement-spec.js';
import { formatRanges } from '../resource/ranges.js';
import { packLoads, type PackedLoads } from './report.js';

const FOLD_EVERY_MS = 500;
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

/** Smooths the load of each shard that a member holds, and remembers which its app calls saturated. */
export class LoadMeter {
  private settings: Load | undefined;
  private readonly gauges = new Map<number, Gauge>();
  /** Shard to the time at which the app's word lapses. */
  private readonly saturated = new Map<number, number>();
  private latest: { atMs: number; report: PackedLoads | undefined } | undefined;

  /** `held` is every grant of the member's. Without settings, nothing is measured. */
  follow(held: ReadonlyMap<number, number> | undefined, settings: Load | undefined, nowMs: number): void {
    if (settings?.source !== this.settings?.source) this.gauges.clear();
    this.settings = settings;
    this.latest = undefined;
    for (const [shard, { epoch }] of this.gauges) if (held?.get(shard) !== epoch) this.gauges.delete(shard);
    for (const shard of this.saturated.keys()) if (!this.gauges.has(shard)) this.saturated.delete(shard);
    for (const [shard, epoch] of (settings && held) ?? [])
      if (!this.gauges.has(shard)) this.gauges.set(shard, emptyGauge(epoch, nowMs));
  }

  countCall(shard: number, calls = 1): void {
    const gauge = this.gauges.get(shard);
    if (gauge) gauge.calls += calls;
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
    this.report(nowMs);
    return [...this.gauges.values()].reduce((sum, gauge) => sum + averageOf(gauge), 0);
  }

  /** For the Lease. A shard is left out until it has been measured for one time constant. */
  report(nowMs: number): { load?: PackedLoads; saturated?: string } {
    if (!this.settings) return {};
    if (!this.latest || nowMs >= this.latest.atMs + FOLD_EVERY_MS)
      this.latest = { atMs: nowMs, report: this.measure(this.settings, nowMs) };
    const saturated = formatRanges(this.saturatedShards(nowMs).slice(0, MAX_SATURATED_SHARDS));
    return { load: this.latest.report, saturated: saturated || undefined };
  }

  private measure({ smoothingSeconds }: Load, nowMs: number): PackedLoads | undefined {
    let [newestEpoch, firstCold] = [0, Infinity];
    for (const gauge of this.gauges.values()) {
      this.fold(gauge, nowMs);
      newestEpoch = Math.max(newestEpoch, gauge.epoch);
      if (gauge.measuredMs < smoothingSeconds * 1000) firstCold = Math.min(firstCold, gauge.epoch);
    }
    const asOf = Math.min(newestEpoch, firstCold - 1);
    const warm = [...this.gauges].filter(([, { epoch }]) => epoch <= asOf);
    return warm.length > 0
      ? packLoads(
          warm.map(([shard, gauge]) => [shard, averageOf(gauge)]),
          asOf,
        )
      : undefined;
  }

  private fold(gauge: Gauge, nowMs: number): void {
    const elapsedMs = nowMs - gauge.foldedAtMs;
    if (!this.settings || elapsedMs <= 0) return;
    const sample = this.settings.source === 'Calls' ? (gauge.calls * 1000) / elapsedMs : gauge.reported;
    const fresh = -Math.expm1(-elapsedMs / (this.settings.smoothingSeconds * 1000));
    gauge.sum += fresh * (sample - gauge.sum);
    gauge.weight += fresh * (1 - gauge.weight);
    gauge.measuredMs += elapsedMs;
    gauge.foldedAtMs = nowMs;
    gauge.calls = 0;
  }
}
