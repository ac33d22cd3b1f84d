import { refKey } from '../../core/kube/names.js';
import type { CustomObject } from '../../core/kube/objects.js';
import {
  eventBetween,
  knownRange,
  type KnownRange,
  type RangeEvent,
  type RangeFacts,
} from '../../core/runs/facts.js';
import type { KubeClient } from '../../kube/client.js';
import { Informer, type ObjectChange } from '../../kube/informer.js';
import { SHARD_RANGES, SHARD_RUNS } from '../../kube/resources.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';

export interface ObservedRange extends KnownRange {
  facts: (RangeFacts & { renewedAtMs: number }) | undefined;
}

export interface RunObserverOptions {
  client: KubeClient;
  namespace: string | undefined;
  log: Logger;
  enqueue(key: string): void;
  onRangeEvent(key: string, event: RangeEvent, facts: RangeFacts): void;
}

/** One leader's view of runs and ranges. It is apart from that of the sets, which go on if these cannot be read. */
export class RunObserver {
  readonly runs: Informer<CustomObject>;
  /** When this leader last came out of an outage. */
  watchingSinceMs = monotonicMs();
  /** Fed only by its watch, never by the response to a write, so that all the ranges are seen as of one moment. */
  private readonly ranges: Informer<CustomObject, KnownRange>;
  private readonly byRun = new Map<string, Map<string, ObservedRange>>();
  private isUnsynced = true;

  constructor(private readonly options: RunObserverOptions) {
    const { client, log, namespace } = options;
    const common = {
      client,
      log,
      scope: { namespace },
      onSynced: () => this.onSynced(),
      onBroken: () => (this.isUnsynced = true),
    };
    this.runs = new Informer({
      ...common,
      resource: SHARD_RUNS,
      keep: (object: CustomObject) => object,
      onChange: (change) => this.onRun(change),
    });
    this.ranges = new Informer({
      ...common,
      resource: SHARD_RANGES,
      keep: knownRange,
      onChange: (change) => this.onRange(change),
    });
  }

  get isSynced(): boolean {
    return !this.isUnsynced;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.runs.run(signal), this.ranges.run(signal)]);
  }

  /** Includes the ranges of earlier runs that had the same name. */
  rangesOf(key: string): ObservedRange[] {
    return [...(this.byRun.get(key)?.values() ?? [])];
  }

  private onSynced(): void {
    if (!this.isUnsynced || !this.runs.synced || !this.ranges.synced) return;
    this.isUnsynced = false;
    this.watchingSinceMs = monotonicMs();
    for (const { metadata } of this.runs.all()) this.options.enqueue(refKey(metadata));
    for (const key of this.byRun.keys()) this.options.enqueue(key);
  }

  private onRun({ object, previous, deleted }: ObjectChange<CustomObject>): void {
    const phaseOf = (run: CustomObject | undefined): unknown =>
      (run?.status as { phase?: unknown } | undefined)?.phase;
    // A run that ends or goes makes room for those that wait.
    const concerned =
      deleted || phaseOf(object) !== phaseOf(previous) ? this.runs.in(object.metadata.namespace) : [];
    for (const { metadata } of [object, ...concerned]) this.options.enqueue(refKey(metadata));
  }

  private onRange({ object, deleted, asItHappened }: ObjectChange<KnownRange>): void {
    const { namespace, name } = object.metadata;
    const key = refKey({ namespace, name: object.run });
    const ranges = this.byRun.get(key) ?? new Map<string, ObservedRange>();
    const [before, after] = [ranges.get(name)?.facts, deleted ? undefined : object.facts];
    const isSameRenewal = before && before.epoch === after?.epoch && before.renewals === after.renewals;
    const renewedAtMs = isSameRenewal ? before.renewedAtMs : monotonicMs();
    if (deleted) ranges.delete(name);
    else ranges.set(name, { ...object, facts: after && { ...after, renewedAtMs } });
    if (ranges.size > 0) this.byRun.set(key, ranges);
    else this.byRun.delete(key);

    const event = before && after && asItHappened ? eventBetween(before, after) : undefined;
    if (event && after) this.options.onRangeEvent(key, event, after);
    // A checkpoint only puts a deadline off, so it costs no pass over the run.
    if (event !== 'renewed') this.options.enqueue(key);
  }
}
