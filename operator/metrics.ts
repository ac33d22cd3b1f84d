import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { ObjectRef } from '../core/names.js';
import type { Decision } from '../core/operator/decide.js';
import { ENDINGS } from '../core/operator/failover.js';
import type { Status } from '../core/resource/status.js';

const SET_LABELS = ['namespace', 'set'];
const SHARD_STATES = ['assigned', 'unassigned', 'moving'] as const;

export class OperatorMetrics {
  readonly registry = new Registry();
  private readonly registers = [this.registry];
  readonly leader = new Gauge({
    name: 'shardset_operator_leader',
    help: '1 while this process is the leader.',
    registers: this.registers,
  });
  readonly reconcileSeconds = new Histogram({
    name: 'shardset_operator_reconcile_seconds',
    help: 'Time for one pass over a ShardSet, its status write included.',
    registers: this.registers,
  });
  readonly reconcileErrors = new Counter({
    name: 'shardset_operator_reconcile_errors_total',
    help: 'Passes that failed and were retried.',
    registers: this.registers,
  });
  private readonly shards = new Gauge(
    this.perSet('shards', 'Shards by state. Moving ones are also assigned.', 'state'),
  );
  private readonly members = new Gauge(this.perSet('members', 'Sidecars that have joined.'));
  private readonly ready = new Gauge(this.perSet('ready', '1 while the Ready condition is True.'));
  private readonly writes = new Counter(this.perSet('status_writes_total', 'Committed status writes.'));
  private readonly grants = new Counter(this.perSet('grants_total', 'Shards granted.'));
  private readonly freed = new Counter(
    this.perSet('freed_shards_total', 'Shards that left an owner.', 'reason'),
  );

  describe(
    { namespace, name: set }: ObjectRef,
    { counts, conditions }: Pick<Status, 'counts' | 'conditions'>,
  ): void {
    for (const state of SHARD_STATES) this.shards.set({ namespace, set, state }, counts[state]);
    this.members.set({ namespace, set }, counts.members);
    const ready = conditions.some(({ type, status }) => type === 'Ready' && status === 'True');
    this.ready.set({ namespace, set }, Number(ready));
  }

  describeUnreadable({ namespace, name: set }: ObjectRef): void {
    this.ready.set({ namespace, set }, 0);
  }

  committed({ namespace, name: set }: ObjectRef, { granted, freed }: Decision): void {
    this.writes.inc({ namespace, set });
    this.grants.inc({ namespace, set }, granted);
    for (const [reason, count] of freed) this.freed.inc({ namespace, set, reason }, count);
  }

  forget({ namespace, name: set }: ObjectRef): void {
    for (const metric of [this.members, this.ready, this.writes, this.grants])
      metric.remove({ namespace, set });
    for (const state of SHARD_STATES) this.shards.remove({ namespace, set, state });
    for (const reason of ['released', ...Object.keys(ENDINGS)]) this.freed.remove({ namespace, set, reason });
  }

  /** Only the leader describes sets, or sums over the replicas would count stale values. */
  stoppedLeading(): void {
    this.leader.set(0);
    for (const gauge of [this.shards, this.members, this.ready]) gauge.reset();
  }

  private perSet(
    name: string,
    help: string,
    ...labels: string[]
  ): { name: string; help: string; labelNames: string[]; registers: Registry[] } {
    return {
      name: `shardset_${name}`,
      help,
      labelNames: [...SET_LABELS, ...labels],
      registers: this.registers,
    };
  }
}
