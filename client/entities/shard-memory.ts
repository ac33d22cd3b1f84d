import { nextWakeMs, NO_ALARMS, type Alarms } from '../../core/alarms/alarms.js';
import type { TypeAlarms } from '../alarms/type-alarms.js';

/** What there is of an entity with no store, apart from its activation. While that runs, it alone has the state. */
export interface Kept {
  alarms: Alarms;
  /** The very object, or what `toStored` made of it. */
  state?: { value: unknown } | { json: string };
  /** When its last message ended, by the monotonic clock. */
  idleSinceMs?: number;
}

export interface MovedEntity extends Required<Kept> {
  state: { json: string };
}

/** What the shards of a type with no store share. */
export interface MemoryType {
  alarms: TypeAlarms;
  idleMs: number;
  /** How many of its entities in this pod have alarms. */
  withAlarms: number;
}

/** Stands in for the store, for one grant: it has the entities that wait for an alarm, or are on their way between pods. */
export class ShardMemory {
  private entries = new Map<string, Kept>();
  private hasEnded = false;
  private sweeper: NodeJS.Timeout | undefined;

  constructor(private readonly type: MemoryType) {}

  get(key: string): Kept | undefined {
    const kept = this.entries.get(key);
    return kept && !this.hasExpired(kept) ? kept : undefined;
  }

  /** With neither state nor alarms, the key is forgotten. */
  put(key: string, kept: Kept): void {
    if (this.hasEnded) return;
    this.count(key, this.entries.get(key)?.alarms ?? NO_ALARMS, kept.alarms);
    if (kept.alarms.length > 0 || kept.state) this.entries.set(key, kept);
    else this.entries.delete(key);
  }

  /** Takes the map over. It must come before the first `put`. */
  fill(entities: Map<string, MovedEntity>): void {
    this.entries = entities;
    for (const [key, { alarms }] of entities) this.count(key, NO_ALARMS, alarms);
    this.sweeper = setTimeout(() => this.sweep(), this.type.idleMs).unref();
  }

  /** Gives up all that it has, and takes nothing more. */
  end(): Map<string, Kept> {
    this.sweep();
    clearTimeout(this.sweeper);
    const { entries } = this;
    for (const [key, { alarms }] of entries) this.count(key, alarms, NO_ALARMS);
    [this.entries, this.hasEnded] = [new Map<string, Kept>(), true];
    return entries;
  }

  private count(key: string, before: Alarms, after: Alarms): void {
    const [had, has] = [before.length > 0, after.length > 0];
    this.type.withAlarms += Number(has) - Number(had);
    if (had || has) this.type.alarms.note(key, nextWakeMs(after));
  }

  /** A move does not put off an entity's expiry. */
  private hasExpired({ alarms, idleSinceMs = Infinity }: Kept): boolean {
    return alarms.length === 0 && performance.now() - idleSinceMs >= this.type.idleMs;
  }

  private sweep(): void {
    for (const [key, kept] of this.entries) if (this.hasExpired(kept)) this.entries.delete(key);
  }
}
