import { Counter, type Metric, type Registry } from 'prom-client';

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
  results: Map<string, number>;
  /** Not cumulative. */
  buckets: number[];
  seconds: number;
}

/** The metrics that every call changes. They are plain numbers until a scrape, since labels cost 4% of a call. */
export class CallMetrics {
  private delivered = 0;
  private readonly byKind = new Map<string, Tally>();

  constructor(registry: Registry) {
    // Prometheus sees no increase in a series whose first sample is already 1.
    for (const result of ROUTE_RESULTS) this.tallyOf('route').results.set(result, 0);
    const calls: Counter = new Counter({
      name: 'shardset_sidecar_calls_total',
      help: "This pod's proxied calls: answered, or why not.",
      labelNames: ['kind', 'result'],
      registers: [registry],
      collect: () => {
        calls.reset();
        for (const [kind, { results }] of this.byKind)
          for (const [result, count] of results) calls.inc({ kind, result }, count);
      },
    });
    const delivered: Counter = new Counter({
      name: 'shardset_sidecar_delivered_calls_total',
      help: "Routed calls handed to this pod's app.",
      registers: [registry],
      collect: () => {
        delivered.reset();
        delivered.inc(this.delivered);
      },
    });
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
    const tally = this.tallyOf(kind);
    const seconds = durationMs / 1000;
    let bucket = 0;
    while (seconds > (BUCKET_SECONDS[bucket] ?? Infinity)) bucket++;
    tally.buckets[bucket] = (tally.buckets[bucket] ?? 0) + 1;
    tally.seconds += seconds;
    tally.results.set(result, (tally.results.get(result) ?? 0) + 1);
  }

  countDelivered(calls: number): void {
    this.delivered += calls;
  }

  private tallyOf(kind: string): Tally {
    let tally = this.byKind.get(kind);
    if (!tally)
      this.byKind.set(
        kind,
        (tally = { results: new Map(), buckets: BUCKET_SECONDS.map(() => 0), seconds: 0 }),
      );
    return tally;
  }

  private histogram(): { metricName: string; labels: Record<string, string | number>; value: number }[] {
    return [...this.byKind].flatMap(([kind, { buckets, seconds }]) => {
      let count = 0;
      const cumulative = BUCKET_SECONDS.map((bound, index) => ({
        metricName: `${SECONDS}_bucket`,
        labels: { le: bound === Infinity ? '+Inf' : bound, kind },
        value: (count += buckets[index] ?? 0),
      }));
      return [
        ...cumulative,
        { metricName: `${SECONDS}_sum`, labels: { kind }, value: seconds },
        { metricName: `${SECONDS}_count`, labels: { kind }, value: count },
      ];
    });
  }
}
