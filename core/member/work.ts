/** A call, a session or a hold is long work once it has lasted this long. */
export const LONG_WORK_MS = 2000;
/** The key of work that stands for every key of its shard. No real key is empty. */
export const EVERY_KEY = '';

/** How long a leaving pod may keep calls waiting for long work. It is less than a call waits for an owner. */
export const MAX_SHUT_MS = 30_000;
/** The next piece of work may take a little longer than any so far. */
const MARGIN = 1.25;
const REMEMBERED_MS = 600_000;

/** `finished` is the app's own word, and `deadline` is a leaving pod's. */
export const HOLD_ENDS = ['finished', 'lifetime', 'deadline', 'shard_lost', 'app_lost'] as const;
export type HoldEnd = (typeof HOLD_ENDS)[number];

/** `issued` stands for all of a shard's sessions whose ids the app issued. */
export type WorkKind = 'call' | 'stream' | 'websocket' | 'hold' | 'session' | 'issued';

/** What may be told of a piece of work to someone who is not to learn its key. */
export interface AboutWork {
  readonly kind: WorkKind;
  readonly method?: string;
  readonly requestId?: string;
}

export const ABOUT = {
  call: { kind: 'call' },
  hold: { kind: 'hold' },
  session: { kind: 'session' },
  issued: { kind: 'issued' },
} as const satisfies Record<string, AboutWork>;

/** Something that a shard should not move in the middle of: a call in flight, a session or a hold. */
export interface Work {
  readonly shard: number;
  /** Absent for a call that names none. */
  readonly key: string | undefined;
  readonly sinceMs: number;
  /** Whoever began the work says what it is, unless it is a plain call. */
  about: AboutWork;
}

/** The work that is under way in a member's shards, and how long such work has been taking. */
export class WorkTable {
  /** Oldest first. A shard with no work has no entry. */
  private readonly byShard = new Map<number, Set<Work>>();
  private longest = { tookMs: 0, atMs: -Infinity };
  /** When the newest work began that is known to be long. */
  private newestLongSinceMs = -Infinity;

  begin(shard: number, key: string | undefined, nowMs: number): Work {
    const work: Work = { shard, key, sinceMs: nowMs, about: ABOUT.call };
    const others = this.byShard.get(shard);
    if (others) others.add(work);
    else this.byShard.set(shard, new Set([work]));
    return work;
  }

  /** Returns false if it has ended already. */
  end(work: Work, nowMs: number): boolean {
    const others = this.byShard.get(work.shard);
    if (!others?.delete(work)) return false;
    if (others.size === 0) this.byShard.delete(work.shard);
    const tookMs = nowMs - work.sinceMs;
    if (tookMs < LONG_WORK_MS) return true;
    this.newestLongSinceMs = Math.max(this.newestLongSinceMs, work.sinceMs);
    const isRecord = tookMs > this.longest.tookMs || nowMs > this.longest.atMs + REMEMBERED_MS;
    // To shut a shard early cannot save work that takes longer than the shard may stay shut.
    if (isRecord && tookMs <= MAX_SHUT_MS) this.longest = { tookMs, atMs: nowMs };
    return true;
  }

  forget(shard: number): void {
    this.byShard.delete(shard);
  }

  /** Oldest first. */
  in(shard: number): Iterable<Work> {
    return this.byShard.get(shard) ?? [];
  }

  /** Infinity if the shard is quiet. */
  oldestSinceMs(shard: number): number {
    const [oldest] = this.byShard.get(shard) ?? [];
    return oldest?.sinceMs ?? Infinity;
  }

  /** Whether the key has work that began by that time. */
  has(shard: number, key: string | undefined, byMs: number): boolean {
    for (const work of this.byShard.get(shard) ?? []) {
      if (work.sinceMs > byMs) break;
      if (work.key === key || work.key === EVERY_KEY) return true;
    }
    return false;
  }

  /** Those with long work. */
  busyShards(nowMs: number): number[] {
    return [...this.byShard.keys()].filter((shard) => nowMs >= this.oldestSinceMs(shard) + LONG_WORK_MS);
  }

  /** How long new work in the shard may be expected to take: nothing, unless long work has begun since that time. */
  expectedMs(shard: number, sinceMs: number, nowMs: number): number {
    for (const work of this.byShard.get(shard) ?? []) {
      if (nowMs < work.sinceMs + LONG_WORK_MS) break;
      this.newestLongSinceMs = Math.max(this.newestLongSinceMs, work.sinceMs);
    }
    return this.newestLongSinceMs > sinceMs ? this.longest.tookMs * MARGIN : 0;
  }
}
