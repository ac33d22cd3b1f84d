import { nextWakeMs, type Alarms } from '../../core/alarms/alarms.js';
import type { TypeAlarms } from '../alarms/type-alarms.js';

/** What there is of an entity with no store, apart from its activation. While that runs, it alone has the state. */
export interface Kept {
  alarms: Alarms;
  /** The very object, or what `toStored` made of it. */
  state?: { value: unknown } | { json: string };
  /** When its last message ended, by the monotonic clock. */
  idleSinceMs?: number;
}

/** What the shards of a type with no store share. */
export interface MemoryType {
  alarms: TypeAlarms;
  /** How many of its entities in this pod have alarms. */
  withAlarms: number;
}

/** Stands in for the store, for one grant: it has the entities that wait for an alarm, or are on their way between pods. */
export class ShardMemory {
  private readonly entries = new Map<string, Kept>();
  private hasEnded = false;

  constructor(private readonly type: MemoryType) {}

  get(key: string): Kept | undefined {
    return this.entries.get(key);
  }

  /** With neither state nor alarms, the key is forgotten. */
  put(key: string, kept: Kept): void {
    if (this.hasEnded) return;
    const [had, has] = [Boolean(this.entries.get(key)?.alarms.length), kept.alarms.length > 0];
    if (has || kept.state) this.entries.set(key, kept);
    else this.entries.delete(key);
    this.type.withAlarms += Number(has) - Number(had);
    if (had || has) this.type.alarms.note(key, nextWakeMs(kept.alarms));
  }

  /** Gives up all that it has, and takes nothing more. */
  end(): Map<string, Kept> {
    const entries = new Map(this.entries);
    for (const key of entries.keys()) this.put(key, { alarms: [] });
    this.hasEnded = true;
    return entries;
  }
}
