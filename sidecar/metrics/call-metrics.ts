import type { Metric, Registry } from 'prom-client';
import { ResultCounter } from './result-counter.js';

const BUCKET_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30, Infinity];
const SECONDS = 'shardset_sidecar_call_seconds';
const ROUTE_RESULTS = [
  'session_lost',
  'answered',
  'no_owner',
  'outcome_unknown',
  'overloaded',
  'unavailable',
  'forbidden',
];

interface Tally {
  /** Not cumulative. */
  buckets: number[];
  seconds: number;
}

/** The results and durations of proxied calls. The durations too are plain numbers until a scrape. */
export class CallMetrics {
  private readonly results: ResultCounter;
  private readonly byKind = new Map<string, Tally>();

  constructor(registry: Registry) {
    this.results = new ResultCounter(registry, {
      name: 'shardset_sidecar_calls_total',
      help: "This pod's proxied calls: answered, or why not.",
      label: 'kind',
    });
    this.addKind('route', ROUTE_RESULTS);
    // The library's own histogram cannot be given counts.
    const head = {
      name: SECONDS,
      type: 'histogram',
      help: "Time until the head of a proxied call's answer, waits included.",
    };
    registry.registerMetric({
      ...head,
      get: () => ({ ...head, values: this.histogram() }),
    } as unknown as Metric);
  }

  count(kind: string, result: string, durationMs: number): void {
    const tally = this.byKind.get(kind) ?? this.addKind(kind);
    const seconds = durationMs / 1000;
    let bucket = 0;
    while (seconds > (BUCKET_SECONDS[bucket] ?? Infinity)) bucket++;
    tally.buckets[bucket] = (tally.buckets[bucket] ?? 0) + 1;
    tally.seconds += seconds;
    this.results.count(kind, result);
  }

  private addKind(kind: string, usualResults?: string[]): Tally {
    const tally = { buckets: BUCKET_SECONDS.map(() => 0), seconds: 0 };
    this.byKind.set(kind, tally);
    this.results.add(kind, usualResults);
    return tally;
  }

  private histogram(): { metricName: string; labels: Record<string, string | number>; value: number }[] {
    return [...this.byKind].flatMap(([kind, { buckets, seconds }]) => {
      let count = 0;
      const cumulative = BUCKET_SECONDS.map((bound, index) => {
        count += buckets[index] ?? 0;
        const le = bound === Infinity ? '+Inf' : bound;
        return { metricName: `${SECONDS}_bucket`, labels: { le, kind }, value: count };
      });
      return [
        ...cumulative,
        { metricName: `${SECONDS}_sum`, labels: { kind }, value: seconds },
        { metricName: `${SECONDS}_count`, labels: { kind }, value: count },
      ];
    });
  }
}
