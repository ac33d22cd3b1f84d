const MIN_AT_ONCE = 4;
/** Each round costs a Lease write and a status write, so a pod with thousands of shards moves more in each. */
const MAX_ROUNDS = 32;
/** A release that has waited this long for its calls moves no bytes, and should not hold the others up. */
export const SLOW_RELEASE_MS = 1000;

/** The shards that are to be released, and are still served until their state can leave. */
export class ReleaseQueue {
  /** Oldest first. */
  private readonly waiting = new Map<number, { beginByMs: number; deadlineMs: number }>();
  /** Those of them whose start must end first. */
  private readonly starting = new Set<number>();
  private atOnce = MIN_AT_ONCE;

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  /** The wait is part of the handoff's time, and takes at most half of it. */
  add(shard: number, timeoutMs: number, nowMs: number, isStarting = false): void {
    if (this.waiting.has(shard)) return;
    if (isStarting) this.starting.add(shard);
    if (this.isEmpty) this.atOnce = MIN_AT_ONCE;
    this.waiting.set(shard, { beginByMs: nowMs + timeoutMs / 2, deadlineMs: nowMs + timeoutMs });
    this.atOnce = Math.max(this.atOnce, Math.ceil(this.waiting.size / MAX_ROUNDS));
  }

  onStarted(shard: number): void {
    this.starting.delete(shard);
  }

  delete(shard: number): void {
    this.starting.delete(shard);
    this.waiting.delete(shard);
  }

  /** Takes out those that may begin, while `moving` others are under way. */
  takeDue(moving: number, nowMs: number): { shard: number; deadlineMs: number }[] {
    const due = [];
    for (const [shard, { beginByMs, deadlineMs }] of this.waiting) {
      if (moving + due.length >= this.atOnce && nowMs < beginByMs) break;
      if (this.starting.has(shard) && nowMs < beginByMs) continue;
      this.delete(shard);
      due.push({ shard, deadlineMs });
    }
    return due;
  }

  dueAtMs(moving: number, nowMs: number): number {
    const [first] = this.waiting.values();
    const mayBegin = moving < this.atOnce && this.waiting.size > this.starting.size;
    return !first ? Infinity : mayBegin ? nowMs : first.beginByMs;
  }
}
