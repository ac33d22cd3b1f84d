/** Who believed that they could act for which shard, and when, all on the test's one clock. */
export class History {
  intervals = [];

  /** The caller may move `endMs` later. */
  record(interval) {
    this.intervals.push(interval);
    return interval;
  }

  /** Lists each pair of owners that overlapped, and each epoch that did not rise. */
  violations() {
    const found = [];
    const latest = new Map();
    const acted = this.intervals.filter(({ startMs, endMs }) => endMs > startMs);
    for (const next of acted.sort((a, b) => a.startMs - b.startMs)) {
      const last = latest.get(next.shard);
      if (last && last.owner !== next.owner && next.startMs < last.endMs)
        found.push({ fault: 'overlap', last, next });
      if (last && next.epoch < last.epoch + Number(last.owner !== next.owner))
        found.push({ fault: 'epoch', last, next });
      if (!last || next.endMs > last.endMs || next.epoch > last.epoch) {
        latest.set(
          next.shard,
          last?.owner === next.owner ? { ...next, endMs: Math.max(last.endMs, next.endMs) } : next,
        );
      }
    }
    return found;
  }
}
