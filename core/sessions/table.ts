import { addToCount } from '../data/counts.js';
import { MAX_SESSIONS } from '../limits.js';
import type { Hold } from '../member/holding.js';
import type { SessionLimits } from '../resource/spec.js';

/** `finished` is the app's own word. It is told of the others. */
export const SESSION_ENDS = ['finished', 'idle', 'lifetime', 'shard_lost', 'app_lost'] as const;
export type SessionEnd = (typeof SESSION_ENDS)[number];

export interface PinnedSession {
  readonly handle: string;
  /** The app's own name for it. */
  readonly id: string;
  readonly key: string;
  readonly shard: number;
  /** Keeps the shard from being handed over. */
  readonly hold: Hold;
}

interface Entry extends PinnedSession {
  openedAtMs: number;
  lastCallAtMs: number;
  calls: number;
}

/** An id has no line break, so the pair is unambiguous. */
const nameOf = (key: string, id: string): string => `${id}\n${key}`;

/** The open sessions of one sidecar. Each ends exactly once, and is never found again. */
export class SessionTable {
  private readonly byHandle = new Map<string, Entry>();
  private readonly byName = new Map<string, Entry>();
  private readonly countByKey = new Map<string, number>();
  private readonly byShard = new Map<number, Set<Entry>>();

  /** `onEnd` must end the session's hold. */
  constructor(private readonly onEnd: (session: PinnedSession, reason: SessionEnd) => void) {}

  get size(): number {
    return this.byHandle.size;
  }

  get isFull(): boolean {
    return this.size >= MAX_SESSIONS;
  }

  /** Alone, a key gets 8/9, as it does of subscriptions. */
  hasItsShare(key: string): boolean {
    return (this.countByKey.get(key) ?? 0) >= 8 * (MAX_SESSIONS - this.size);
  }

  named(key: string, id: string): PinnedSession | undefined {
    return this.byName.get(nameOf(key, id));
  }

  open(session: PinnedSession, nowMs: number): void {
    const entry = { ...session, openedAtMs: nowMs, lastCallAtMs: nowMs, calls: 0 };
    this.byHandle.set(entry.handle, entry);
    addToCount(this.countByKey, entry.key, 1);
    this.byName.set(nameOf(entry.key, entry.id), entry);
    this.byShard.set(entry.shard, (this.byShard.get(entry.shard) ?? new Set()).add(entry));
  }

  /** Begins a call. The session is not idle until `leave` is called. A handle is good for its own key only. */
  enter(handle: string, key: string): { session: PinnedSession; leave: (nowMs: number) => void } | undefined {
    const entry = this.byHandle.get(handle);
    if (entry?.key !== key) return undefined;
    entry.calls++;
    const leave = (nowMs: number): void => {
      entry.calls--;
      entry.lastCallAtMs = nowMs;
    };
    return { session: entry, leave };
  }

  end({ handle }: PinnedSession, reason: SessionEnd): void {
    const entry = this.byHandle.get(handle);
    if (!entry) return;
    this.byHandle.delete(handle);
    this.byName.delete(nameOf(entry.key, entry.id));
    addToCount(this.countByKey, entry.key, -1);
    const ofShard = this.byShard.get(entry.shard);
    if (ofShard?.delete(entry) && ofShard.size === 0) this.byShard.delete(entry.shard);
    this.onEnd(entry, reason);
  }

  /** Those that have a session. */
  get shards(): number[] {
    return [...this.byShard.keys()];
  }

  /** Those of one shard, or all. */
  endAll(reason: SessionEnd, shard?: number): void {
    const entries = shard === undefined ? this.byHandle.values() : (this.byShard.get(shard) ?? []);
    for (const entry of [...entries]) this.end(entry, reason);
  }

  expire({ idleSeconds, lifetimeSeconds }: Omit<SessionLimits, 'endPath'>, nowMs: number): void {
    for (const entry of this.byHandle.values()) {
      if (nowMs >= entry.openedAtMs + lifetimeSeconds * 1000) this.end(entry, 'lifetime');
      else if (entry.calls === 0 && nowMs >= entry.lastCallAtMs + idleSeconds * 1000) this.end(entry, 'idle');
    }
  }
}
