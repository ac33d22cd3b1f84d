const MIN_AT_ONCE = 4;
/** Each round costs a Lease write and a status write, so a pod with thousands of shards moves more in each. */
const MAX_ROUNDS = 32;
/** And those writes grow with the set, so beyond this many shards the rounds get fewer. */
const MAX_SHARDS_IN_ALL_ROUNDS = 8192;
/** Keeps the Lease under the 256 KiB limit on annotations. */
export const MAX_OFFERS_PER_WRITE = 8192;
/** A release that has waited this long for its calls moves no bytes, and should not hold the others up. */
export const SLOW_RELEASE_MS = 1000;

/** The shards that are to be released, and are still served until their state can leave. */
export class ReleaseQueue {
  /** By shard, oldest first: the time by which its release must go ahead. */
  private readonly waiting = new Map<number, number>();
  /** Those of them whose start must end first. */
  private readonly starting = new Set<number>();
  private atOnce = MIN_AT_ONCE;
  /** At most that time of the oldest. It is cached because every call needs it, and a Map is slow to find its first. */
  private firstBeginByMs = Infinity;

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  /** The wait is part of the handoff's time, and takes at most half of it. */
  add(shard: number, timeoutMs: number, nowMs: number, isStarting = false): void {
    if (this.waiting.has(shard)) return;
    if (isStarting) this.starting.add(shard);
    if (this.isEmpty) {
      this.atOnce = MIN_AT_ONCE;
      this.firstBeginByMs = nowMs + timeoutMs / 2;
    }
    this.waiting.set(shard, nowMs + timeoutMs / 2);
    const { size } = this.waiting;
    const rounds = MAX_ROUNDS * Math.min(1, MAX_SHARDS_IN_ALL_ROUNDS / size) ** 2;
    this.atOnce = Math.max(this.atOnce, Math.min(MAX_OFFERS_PER_WRITE, Math.ceil(size / rounds)));
  }

  onStarted(shard: number): void {
    this.starting.delete(shard);
  }

  delete(shard: number): void {
    this.starting.delete(shard);
    this.waiting.delete(shard);
  }

  /** Takes out those that may begin, while `moving` others are under way. */
  takeDue(moving: number, nowMs: number): number[] {
    const due: number[] = [];
    const room = this.roomBeside(moving);
    if (room === 0 && nowMs < this.firstBeginByMs) return due;
    for (const [shard, beginByMs] of this.waiting) {
      if (due.length >= room && nowMs < beginByMs) break;
      if (this.starting.has(shard) && nowMs < beginByMs) continue;
      this.delete(shard);
      due.push(shard);
    }
    const [first] = this.waiting.values();
    this.firstBeginByMs = first ?? Infinity;
    return due;
  }

  dueAtMs(moving: number, nowMs: number): number {
    if (this.isEmpty) return Infinity;
    return this.roomBeside(moving) > 0 && this.waiting.size > this.starting.size
      ? nowMs
      : this.firstBeginByMs;
  }

  /** A large group is topped up only when half of it has left, or each shard would cost a write. */
  private roomBeside(moving: number): number {
    const room = this.atOnce - moving;
    return room >= (this.atOnce > MIN_AT_ONCE ? this.atOnce / 2 : 1) ? room : 0;
  }
}
