import { SHARDS_PER_CALL, type SidecarHttp } from '../http.js';
import type { OwnerMap } from './owner-map.js';

const REPORT_EVERY_MS = 250;

/** Tells the sidecar of the messages that it has not routed, so that they count as load like any other call. */
export class CallCounter {
  private readonly counts = new Map<number, number>();

  constructor(
    private readonly http: SidecarHttp,
    private readonly owners: OwnerMap,
  ) {}

  count(shard: number): void {
    if (this.counts.size === 0) setTimeout(() => this.report(), REPORT_EVERY_MS).unref();
    this.counts.set(shard, (this.counts.get(shard) ?? 0) + 1);
  }

  private report(): void {
    const reports = Array.from(this.counts, ([shard, calls]) => ({ shard, calls }));
    this.counts.clear();
    // A report that is lost only makes an average a little lower.
    while (this.owners.allowsUnrouted && reports.length > 0)
      void this.http.tell('/v1/load', { reports: reports.splice(0, SHARDS_PER_CALL) });
  }
}
