import { nextWakeMs, NO_ALARMS, type Alarms } from '../../core/alarms/alarms.js';
import type { StateCodec } from '../host/state-format.js';
import { InFlight } from '../in-flight.js';
import { forEachPaced } from '../pace.js';
import type { KeptOutcome, MessageReplays } from './replays.js';

/** What is kept of an entity with no store. While the entity is active, its activation has the state instead. */
export interface Kept {
  alarms: Alarms;
  /** The very object, or what `toStored` made of it. */
  state?: { value: unknown } | { json: string };
  /** When its last message ended, by the monotonic clock. */
  idleSinceMs?: number;
}

/** What the shards of a type with no store share. */
export interface MemoryType {
  definition: { codec?: StateCodec };
  alarms: { note(key: string, dueMs: number | undefined): void; forget(key: string): void };
  replays: MessageReplays;
  idleMs: number;
  /** How many of its entities in this pod have alarms. */
  withAlarms: number;
}

/**
 * Stands in for the store, for one type under one grant: it has the entities that wait for an alarm, or are on their way
 * between pods. A grant that lapses and resumes opens it again.
 */
export class ShardMemory {
  readonly entities = new Map<string, Kept>();
  /** Those that came with the shard, until the type has taken them. */
  readonly outcomes: KeptOutcome[] = [];
  /** How many entities were to move, and could not. */
  lostCount = 0;
  /** The runs of the grant that may still have an active entity. Until there is none, `entities` is not whole. */
  readonly users = new InFlight();
  /** Absent if no type of this process has opened it. */
  type: MemoryType | undefined;
  private isOpen = false;
  private withAlarms = 0;
  private sweeper: NodeJS.Timeout | undefined;

  get(key: string): Kept | undefined {
    const kept = this.entities.get(key);
    return kept && !this.hasExpired(kept) ? kept : undefined;
  }

  /** With neither state nor alarms, the key is forgotten. */
  put(key: string, kept: Kept): void {
    const had = (this.entities.get(key)?.alarms ?? NO_ALARMS).length > 0;
    const has = kept.alarms.length > 0;
    if (has || kept.state) this.entities.set(key, kept);
    else this.entities.delete(key);
    this.withAlarms += Number(has) - Number(had);
    if (!this.isOpen || !this.type) return;
    this.type.withAlarms += Number(has) - Number(had);
    if (had || has) this.type.alarms.note(key, nextWakeMs(kept.alarms));
  }

  /** Alarms and idle times run from now on, even if no message comes. */
  open(type: MemoryType): void {
    this.type = type;
    this.isOpen = true;
    type.withAlarms += this.withAlarms;
    if (this.entities.size === 0) return;
    void this.sweep((key, dueMs) => type.alarms.note(key, dueMs));
    this.sweeper = setTimeout(() => void this.sweep(), type.idleMs).unref();
  }

  close(): void {
    const { type } = this;
    this.isOpen = false;
    clearTimeout(this.sweeper);
    if (!type) return;
    type.withAlarms -= this.withAlarms;
    if (this.withAlarms > 0) void this.sweep((key) => type.alarms.forget(key));
  }

  /** A move does not put off an entity's expiry. */
  private hasExpired({ alarms, idleSinceMs = Infinity }: Kept): boolean {
    return alarms.length === 0 && performance.now() - idleSinceMs >= (this.type?.idleMs ?? Infinity);
  }

  /** Drops the entities that have expired, and gives `onAlarm` each that has an alarm. */
  private sweep(onAlarm?: (key: string, dueMs: number) => void): Promise<void> {
    const { isOpen } = this;
    return forEachPaced(this.entities.keys(), (key) => {
      const kept = this.entities.get(key);
      if (!kept) return;
      const dueMs = nextWakeMs(kept.alarms);
      if (this.hasExpired(kept)) this.entities.delete(key);
      else if (dueMs !== undefined && isOpen === this.isOpen) onAlarm?.(key, dueMs);
    });
  }
}
