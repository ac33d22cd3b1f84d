import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { REFUSALS } from '../../core/fence/admission.js';
import { START_RESULTS } from '../../core/resource/transfers.js';
import { SESSION_ENDS } from '../../core/sessions/table.js';
import { CallMetrics } from './call-metrics.js';
import { cpuCgroupReader, type CpuCgroup } from './cpu-cgroup.js';
import { IngressMetrics } from './ingress-metrics.js';

export interface Readings {
  heldShards: number;
  releasingShards: number;
  leaseValid: boolean;
  appUp: boolean;
  bufferedCalls: number;
  queuedCalls: number;
  load: number;
  saturatedShards: number;
  sessions: number;
  heldRanges: number;
  offeredShards: number;
  subscriptions: number;
  frontDoor: { isOpen: boolean; connections: number } | undefined;
}

/** No label ever holds a key, a machine or a token. */
export class SidecarMetrics {
  readonly registry = new Registry();
  readonly renewals = this.counter('lease_renewals_total', 'Attempts to write the member Lease.', 'result');
  readonly asks = this.counter(
    'witness_asks_total',
    'Witnesses asked to vouch, in place of a renewal.',
    'result',
  );
  readonly shardEvents = this.counter(
    'shard_events_total',
    'Shards acquired, releasing and lost.',
    'event',
    'reason',
  );
  readonly starts = this.counter('shard_starts_total', 'Grants that began warm, or why cold.', 'result');
  readonly transferBytes = this.counter(
    'transfer_bytes_total',
    "Shards' state received and sent.",
    'direction',
  );
  readonly transferSeconds = new Histogram({
    name: 'shardset_sidecar_transfer_seconds',
    help: "Time from a grant until the app has the shard's state, or has forgotten its own.",
    buckets: [0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 30],
    registers: [this.registry],
  });
  readonly tokens = this.counter('fence_tokens_total', 'Tokens stamped.');
  readonly checks = this.counter('fence_checks_total', 'Tokens checked: admitted, or why not.', 'result');
  readonly commitSeconds = new Histogram({
    name: 'shardset_sidecar_fence_commit_seconds',
    help: 'Time until a fence mark is on disk.',
    buckets: [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1],
    registers: [this.registry],
  });
  readonly calls = new CallMetrics(this.registry);
  readonly deliveredCalls = this.counter('delivered_calls_total', "Routed calls handed to this pod's app.");
  readonly ingress = new IngressMetrics(this.registry);
  readonly retries = this.counter('route_retries_total', 'Routed calls that were refused and sent again.');
  readonly sessionsEnded = this.counter(
    'sessions_ended_total',
    'Sessions that have ended, and why.',
    'reason',
  );
  readonly runCalls = this.counter(
    'run_calls_total',
    "Workers' calls on runs: ok, or why not.",
    'call',
    'result',
  );

  constructor(read: () => Readings) {
    // Prometheus sees no increase in a series whose first sample is already 1.
    for (const result of ['ok', 'failed']) this.renewals.inc({ result }, 0);
    for (const result of ['vouched', 'not_vouched']) this.asks.inc({ result }, 0);
    for (const result of ['admitted', 'storage_failed', 'too_many_marks', ...Object.keys(REFUSALS)])
      this.checks.inc({ result }, 0);
    for (const result of Object.keys(START_RESULTS)) this.starts.inc({ result }, 0);
    for (const direction of ['in', 'out']) this.transferBytes.inc({ direction }, 0);
    for (const reason of SESSION_ENDS) this.sessionsEnded.inc({ reason }, 0);
    this.gauge('load', "The smoothed load of this pod's shards.", () => read().load);
    this.gauge(
      'saturated_shards',
      'Shards that the app has lately called saturated.',
      () => read().saturatedShards,
    );
    this.gauge('held_ranges', "Ranges on which this pod's workers have a lease.", () => read().heldRanges);
    this.gauge(
      'offered_shards',
      'Released shards whose state or records wait to be taken.',
      () => read().offeredShards,
    );
    this.gauge('sessions', 'Open sessions.', () => read().sessions);
    this.gauge('buffered_calls', 'Calls waiting for an owner.', () => read().bufferedCalls);
    this.gauge('queued_calls', "Calls waiting for their key's or machine's turn.", () => read().queuedCalls);
    this.gauge('held_shards', 'Shards that this pod may act for and keeps.', () => read().heldShards);
    this.gauge('releasing_shards', 'Shards that this pod is giving up.', () => read().releasingShards);
    this.gauge('lease_valid', '1 while this member is listed and its lease runs.', () =>
      Number(read().leaseValid),
    );
    this.gauge('app_up', '1 while the app passes its probe, or is not probed.', () => Number(read().appUp));
    this.gauge(
      'subscriptions',
      'Open WebSockets, and event streams, which count as 3.',
      () => read().subscriptions,
    );
    this.gauge('ingress_open', '1 while the front door listens, and 0 if it cannot.', () => {
      const { frontDoor } = read();
      return frontDoor && Number(frontDoor.isOpen);
    });
    this.gauge(
      'ingress_connections',
      'Open connections to the front door.',
      () => read().frontDoor?.connections,
    );
    this.addCpuMetrics(cpuCgroupReader());
  }

  /** What cannot be read has no series, since a zero would say that all is well. */
  private addCpuMetrics(read: () => CpuCgroup): void {
    for (const [Metric, name, field, help] of [
      [Gauge, 'cpu_limit_cores', 'limitCores', "The sidecar's CPU limit, if it has one."],
      [Counter, 'cpu_periods_total', 'periods', 'Periods of that limit in which the sidecar ran.'],
      [Counter, 'cpu_throttled_periods_total', 'throttledPeriods', 'Periods in which the limit stopped it.'],
    ] as const) {
      const metric: Gauge | Counter = new Metric({
        name: `shardset_sidecar_${name}`,
        help,
        registers: [this.registry],
        collect() {
          const value = read()[field];
          metric.remove({});
          if (value !== undefined) metric.inc(value);
        },
      });
    }
  }

  private counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name: `shardset_sidecar_${name}`, help, labelNames, registers: [this.registry] });
  }

  /** With no value there is no series. */
  private gauge(name: string, help: string, read: () => number | undefined): void {
    const gauge: Gauge = new Gauge({
      name: `shardset_sidecar_${name}`,
      help,
      registers: [this.registry],
      collect() {
        const value = read();
        if (value === undefined) gauge.remove({});
        else gauge.set(value);
      },
    });
  }
}
