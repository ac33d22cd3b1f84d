import { randomBytes } from 'node:crypto';
import { Problem } from '../../core/errors.js';
import { MAX_HOLDS } from '../../core/limits.js';
import type { Hold } from '../../core/member/holding.js';
import { ABOUT, EVERY_KEY, LONG_WORK_MS, type HoldEnd } from '../../core/member/work.js';
import { shardOfKey } from '../../core/resource/assignments.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import type { Warn } from '../../runtime/throttle.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';

export interface HoldsOptions {
  cache: AssignmentCache;
  membership: Membership;
  metrics: SidecarMetrics;
  warn: Warn;
}

/** A hold as the app is told of it. */
export interface HoldTerms {
  id: string;
  shard: number;
  epoch: number;
  /** Only while the pod is leaving. */
  deadlineInMs?: number;
}

interface Entry {
  id: string;
  shard: number;
  hold: Hold;
  untilMs: number;
  /** The app was attached when it took the hold, so the end of its last stream is the end of the app. */
  isAttached: boolean;
  timer?: NodeJS.Timeout;
}

/** No app can name it, since the ids of an app's holds have no space. */
const prolongingId = (shard: number): string => `shard ${shard}`;

/** Work that goes on outside any call, and that its shard's move waits for. */
export class Holds {
  private readonly byId = new Map<string, Entry>();
  private readonly byShard = new Map<number, Set<Entry>>();
  /** The shards that `prolong` keeps. They are bounded by the set, and take no room from the app's holds. */
  private readonly prolonged = new Set<number>();

  constructor(private readonly options: HoldsOptions) {}

  get size(): number {
    return this.byId.size;
  }

  async take(key: string, lifetimeMs: number): Promise<HoldTerms> {
    const { cache, membership } = this.options;
    const { member } = membership;
    const shard = shardOfKey(cache.require(), key);
    const waitUntilMs = monotonicMs() + 2 * LONG_WORK_MS;
    // A pause that is over may be followed by the release, or by the shard's going back into service.
    while (monotonicMs() < waitUntilMs && member.mustWait(shard, monotonicMs(), 'hold', key))
      await membership.untilShardChanges(shard, waitUntilMs - monotonicMs());
    if (this.size - this.prolonged.size >= MAX_HOLDS)
      throw new Problem('overloaded', `${MAX_HOLDS} holds are open`);
    const hold = member.hold(shard, monotonicMs(), 'hold', key, ABOUT.hold);
    if (!hold) throw new Problem('not_owner', `this pod takes no new work for shard ${shard}`);
    const id = randomBytes(16).toString('base64url');
    return this.termsOf(this.add(id, shard, hold, lifetimeMs, member.app.attached));
  }

  renew(id: string, lifetimeMs: number): HoldTerms {
    // A lease that has run out ends its holds only when someone looks at the time.
    this.options.membership.member.advance(monotonicMs());
    const entry = this.byId.get(id);
    if (!entry) throw new Problem('hold_ended', 'no such hold is open in this pod');
    entry.untilMs = monotonicMs() + lifetimeMs;
    this.schedule(entry);
    return this.termsOf(entry);
  }

  /** Returns whether the hold has lasted until now. */
  finish(id: string): boolean {
    this.options.membership.member.advance(monotonicMs());
    const entry = this.byId.get(id);
    if (entry) this.end(entry, 'finished');
    return entry !== undefined;
  }

  /** Keeps all of a shard's keys in service for that long from now. Call it while one of its calls is in flight. */
  prolong(shard: number, forMs: number): void {
    const id = prolongingId(shard);
    const entry = this.byId.get(id);
    if (entry) {
      entry.untilMs = monotonicMs() + forMs;
      return;
    }
    const { member } = this.options.membership;
    if (monotonicMs() >= (member.workEndsAtMs(shard) ?? Infinity)) return;
    const hold = member.hold(shard, monotonicMs(), 'session', EVERY_KEY, ABOUT.issued);
    if (!hold) return;
    this.add(id, shard, hold, forMs, false);
    this.prolonged.add(shard);
  }

  onClosing(shard: number): void {
    for (const entry of this.byShard.get(shard) ?? []) this.schedule(entry);
  }

  onShardLost(shard: number): void {
    for (const entry of this.byShard.get(shard) ?? []) this.end(entry, 'shard_lost');
  }

  onAppExited(): void {
    for (const entry of this.byId.values()) this.end(entry, 'app_lost');
  }

  onAppDetached(): void {
    if (this.options.membership.member.app.attached) return;
    for (const entry of this.byId.values()) if (entry.isAttached) this.end(entry, 'app_lost');
  }

  private add(id: string, shard: number, hold: Hold, lifetimeMs: number, isAttached: boolean): Entry {
    const entry = { id, shard, hold, untilMs: monotonicMs() + lifetimeMs, isAttached };
    this.byId.set(id, entry);
    this.byShard.set(shard, (this.byShard.get(shard) ?? new Set()).add(entry));
    this.schedule(entry);
    return entry;
  }

  private termsOf({ id, shard, hold }: Entry): HoldTerms {
    const leftMs = this.deadlineMs(shard) - monotonicMs();
    const deadlineInMs = leftMs === Infinity ? undefined : Math.max(0, Math.floor(leftMs));
    return { id, shard, epoch: hold.epoch, deadlineInMs };
  }

  private deadlineMs(shard: number): number {
    return this.options.membership.member.workEndsAtMs(shard) ?? Infinity;
  }

  private schedule(entry: Entry): void {
    clearTimeout(entry.timer);
    entry.timer = callAt(Math.min(entry.untilMs, this.deadlineMs(entry.shard)), () => {
      if (monotonicMs() >= entry.untilMs) this.end(entry, 'lifetime');
      else if (monotonicMs() >= this.deadlineMs(entry.shard)) this.end(entry, 'deadline');
      else this.schedule(entry);
    })?.unref();
  }

  private end(entry: Entry, reason: HoldEnd): void {
    const { membership, metrics, warn } = this.options;
    const { id, shard, hold, timer } = entry;
    clearTimeout(timer);
    this.byId.delete(id);
    if (id === prolongingId(shard)) this.prolonged.delete(shard);
    const others = this.byShard.get(shard);
    if (others?.delete(entry) && others.size === 0) this.byShard.delete(shard);
    metrics.holdsEnded.inc({ reason });
    if (reason === 'deadline') warn({ shard }, 'a hold or a session was cut, since this pod is leaving');
    // This can run inside an event of the member, which must not be changed until that has returned.
    queueMicrotask(() => membership.change((_member, nowMs) => hold.end(nowMs)));
  }
}
