import { KeySketch } from '../../core/load/key-sketch.js';
import { SHARDS_PER_CALL, type SidecarHttp } from '../http.js';
import type { OwnerMap } from './owner-map.js';

const REPORT_EVERY_MS = 250;
const REPORTED_KEYS = 10;
/** Even if they are all escapes, that many keys then fit one request. A longer key counts only for its shard. */
const MAX_REPORTED_KEY_LENGTH = 1000;
/** Each report has a sketch of its own, in which no time passes. */
const newSketch = (): KeySketch => new KeySketch(1, Math.random);

/** Tells the sidecar of the messages that it has not routed, so that they count as load like any other call. */
export class CallCounter {
  private readonly counts = new Map<number, number>();
  private keys = newSketch();

  constructor(
    private readonly http: SidecarHttp,
    private readonly owners: OwnerMap,
  ) {}

  count(shard: number, key: string): void {
    if (this.counts.size === 0) setTimeout(() => this.report(), REPORT_EVERY_MS).unref();
    this.counts.set(shard, (this.counts.get(shard) ?? 0) + 1);
    if (key.length <= MAX_REPORTED_KEY_LENGTH) this.keys.countCall(key, shard, 0);
  }

  private report(): void {
    const busiest = this.keys.counts(0).sort((a, b) => b.calls - a.calls);
    const named = busiest.slice(0, REPORTED_KEYS).map(({ key, shard, calls }) => {
      // A key's count is an estimate, and its shard's total stays exact.
      const left = this.counts.get(shard) ?? 0;
      this.counts.set(shard, Math.max(0, left - calls));
      return { key, calls: Math.min(calls, left) };
    });
    const reports = Array.from(this.counts, ([shard, calls]) => ({ shard, calls })).filter(
      ({ calls }) => calls > 0,
    );
    this.keys = newSketch();
    this.counts.clear();
    // A report that is lost only makes an average a little lower.
    if (this.owners.allowsUnrouted && named.length > 0) void this.http.tell('/v1/load', { reports: named });
    while (this.owners.allowsUnrouted && reports.length > 0)
      void this.http.tell('/v1/load', { reports: reports.splice(0, SHARDS_PER_CALL) });
  }
}
