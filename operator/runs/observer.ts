import { refKey } from '../../core/kube/names.js';
import type { CustomObject, ObjectChange } from '../../core/kube/objects.js';
import {
  eventBetween,
  knownRange,
  type KnownRange,
  type RangeEvent,
  type RangeFacts,
} from '../../core/runs/facts.js';
import type { Informer } from '../../kube/informer.js';
import { SHARD_RANGES, SHARD_RUNS } from '../../kube/resources.js';
import { monotonicMs } from '../../runtime/clock.js';
import { ClusterView, type ClusterViewOptions } from '../cluster-view.js';

export interface ObservedRange extends KnownRange {
  facts: (RangeFacts & { renewedAtMs: number }) | undefined;
}

export interface RunObserverOptions extends ClusterViewOptions {
  onRangeEvent(key: string, event: RangeEvent, facts: RangeFacts): void;
}

/** One leader's view of runs and ranges. It is apart from that of the sets, which go on if these cannot be read. */
export class RunObserver extends ClusterView<RunObserverOptions> {
  readonly runs: Informer<CustomObject>;
  private readonly byRun = new Map<string, Map<string, ObservedRange>>();

  constructor(options: RunObserverOptions) {
    super(options);
    const whole = (run: CustomObject): CustomObject => run;
    this.runs = this.inform(SHARD_RUNS, whole, (change) => this.onRun(change));
    // Fed only by its watch, never by the response to a write, so that all the ranges are seen as of one moment.
    this.inform(SHARD_RANGES, knownRange, (change) => this.onRange(change));
  }

  /** Includes the ranges of earlier runs that had the same name. */
  rangesOf(key: string): ObservedRange[] {
    return [...(this.byRun.get(key)?.values() ?? [])];
  }

  protected enqueueAll(): void {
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
