import { LONG_WORK_MS, MAX_SHUT_MS, type Work, type WorkTable } from './work.js';

/** How long a shard's first pause may last. */
const LEAST_PATIENCE_MS = 100;
/** After a pause in vain, the shard stays open this many times as long. */
const OPEN_FACTOR = 4;
/** The part of a handoff's time that work must leave. The app is asked to let go, or for its state, only after it. */
const APP_SHARE = 0.1;
/** A shard that has a deadline is shut for at least this part of the handoff's time before its work is cut. */
const LEAST_SHUT_SHARE = 0.1;
/** How often a shard with a deadline looks at how long work is taking. */
const REVIEW_MS = 250;
/** Thousands of shards can be waiting, so they are gone through no more often than this. */
const SCAN_MS = 20;

/** When the work in a shard that must be released by `deadlineMs` is cut. */
export function workEndsAtMs(deadlineMs: number, timeoutMs: number): number {
  return deadlineMs - timeoutMs * APP_SHARE;
}

interface Deadline {
  /** For the whole release. Infinity unless the pod is leaving. */
  deadlineMs: number;
  /** How long before that the time began. */
  timeoutMs: number;
}

interface Wait extends Deadline {
  sinceMs: number;
  /** Work that is younger than this is expected to end soon, so the shard pauses for it. */
  patienceMs: number;
  /** Set while new calls wait. */
  pausedAtMs: number | undefined;
  /** No pause begins before this. */
  openUntilMs: number;
  /** It has met long work, or has lasted as long. */
  isLong: boolean;
}

/**
 * The shards that are to move, and stay in service until they are quiet. A steady flow of short calls has no quiet moment,
 * so a shard whose work is all young pauses: new calls wait, and it opens again if that work turns out to be long.
 */
export class QuietWaits {
  private readonly waits = new Map<number, Wait>();
  dueAtMs = Infinity;
  /** The grace period of a pod that is being deleted. It cuts nothing, but the kubelet will. */
  grace: Deadline | undefined;

  constructor(
    private readonly work: WorkTable,
    /** A wait or a pause has begun or ended, or the wait has turned long. */
    private readonly onChange: (shard: number) => void,
  ) {}

  get isEmpty(): boolean {
    return this.waits.size === 0;
  }

  has(shard: number): boolean {
    return this.waits.has(shard);
  }

  isPaused(shard: number): boolean {
    return this.waits.get(shard)?.pausedAtMs !== undefined;
  }

  isLong(shard: number): boolean {
    return this.waits.get(shard)?.isLong === true;
  }

  /** The shards whose move long work is holding up. */
  get postponed(): number[] {
    return [...this.waits.keys()].filter((shard) => this.isLong(shard));
  }

  /** Begins a wait, or changes its deadline. Returns whether the shard's release is to begin now. */
  wait(shard: number, deadlineMs: number, timeoutMs: number, nowMs: number): boolean {
    if (this.work.oldestSinceMs(shard) === Infinity) return true;
    const isNew = !this.has(shard);
    const wait = this.waits.get(shard) ?? {
      sinceMs: nowMs,
      deadlineMs,
      timeoutMs,
      patienceMs: LEAST_PATIENCE_MS,
      pausedAtMs: undefined,
      openUntilMs: nowMs,
      isLong: false,
    };
    wait.deadlineMs = deadlineMs;
    wait.timeoutMs = timeoutMs;
    this.waits.set(shard, wait);
    if (isNew) this.onChange(shard);
    return this.step(shard, wait, nowMs);
  }

  delete(shard: number): void {
    if (this.waits.delete(shard)) this.onChange(shard);
  }

  /** Returns whether the shard's release is to begin now. */
  onWorkEnded({ shard, sinceMs }: Work, nowMs: number): boolean {
    const wait = this.waits.get(shard);
    if (!wait) return false;
    const tookMs = nowMs - sinceMs;
    if (tookMs >= wait.patienceMs && tookMs < LONG_WORK_MS)
      wait.patienceMs = Math.min(LONG_WORK_MS, 2 * tookMs);
    return this.step(shard, wait, nowMs);
  }

  /** Returns the shards whose release is to begin now. */
  takeDue(nowMs: number): number[] {
    if (nowMs < this.dueAtMs) return [];
    this.dueAtMs = Infinity;
    const due = [...this.waits].filter(([shard, wait]) => this.step(shard, wait, nowMs));
    this.dueAtMs = Math.max(this.dueAtMs, nowMs + SCAN_MS);
    return due.map(([shard]) => shard);
  }

  private step(shard: number, wait: Wait, nowMs: number): boolean {
    const oldestSinceMs = this.work.oldestSinceMs(shard);
    const shutAtMs = this.shutAtMs(shard, wait, nowMs);
    if (oldestSinceMs === Infinity || nowMs >= shutAtMs) return true;

    const { pausedAtMs, isLong } = wait;
    const longAtMs = Math.min(oldestSinceMs, wait.sinceMs) + LONG_WORK_MS;
    wait.isLong ||= nowMs >= longAtMs;
    const dueAtMs = Math.min(
      this.pauseOrOpen(wait, oldestSinceMs, nowMs),
      wait.isLong ? Infinity : longAtMs,
      shutAtMs === Infinity ? Infinity : Math.min(shutAtMs, nowMs + REVIEW_MS),
    );
    this.dueAtMs = Math.min(this.dueAtMs, dueAtMs);
    if (wait.pausedAtMs !== pausedAtMs || wait.isLong !== isLong) this.onChange(shard);
    return false;
  }

  /** Returns when to look again, unless some work ends first. */
  private pauseOrOpen(wait: Wait, oldestSinceMs: number, nowMs: number): number {
    const { pausedAtMs } = wait;
    // Calls that those in flight need get in during a pause, and must not draw it out.
    const giveUpAtMs = Math.min(oldestSinceMs, pausedAtMs ?? nowMs) + wait.patienceMs;
    if (nowMs < giveUpAtMs && nowMs >= wait.openUntilMs) {
      wait.pausedAtMs ??= nowMs;
      return giveUpAtMs;
    }
    if (pausedAtMs !== undefined) wait.openUntilMs = nowMs + OPEN_FACTOR * (nowMs - pausedAtMs);
    wait.pausedAtMs = undefined;
    return nowMs < wait.openUntilMs ? wait.openUntilMs : Infinity;
  }

  /** As late as it can be, while work that begins just before it still has the time to end. */
  private shutAtMs(shard: number, wait: Wait, nowMs: number): number {
    if (wait.deadlineMs === Infinity) return Infinity;
    const { grace } = this;
    const { deadlineMs, timeoutMs } = grace && grace.deadlineMs < wait.deadlineMs ? grace : wait;
    const shutMs = Math.max(timeoutMs * LEAST_SHUT_SHARE, this.work.expectedMs(shard, wait.sinceMs, nowMs));
    return workEndsAtMs(deadlineMs, timeoutMs) - Math.min(shutMs, MAX_SHUT_MS);
  }
}
