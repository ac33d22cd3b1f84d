import type { AlarmScheduler } from '../../store/alarms/scheduler.js';
import type { HostedShard } from '../host/hosted-shard.js';
import type { EntityDefinition } from './definition.js';
import type { RememberedKeys } from './remembered.js';
import type { MessageReplays } from './replays.js';
import type { Residents } from './residents.js';
import type { EntityStorage } from './storage.js';

/** What all of a pod's shards of one type share. */
export interface EntityType<State, Message, Reply> {
  definition: EntityDefinition<State, Message, Reply>;
  timeoutMs: number;
  idleMs: number;
  replays: MessageReplays;
  alarms: AlarmScheduler;
  residents: Residents;
  /** How many of its entities with no store have alarms. */
  withAlarms: number;
}

/** What an entity needs of the shard that it lives in. */
export interface EntityHome<State, Message, Reply> {
  readonly type: EntityType<State, Message, Reply>;
  readonly shard: HostedShard;
  readonly storage: EntityStorage;
  /** Only with `remember`. */
  readonly remembered: RememberedKeys | undefined;
  onGone(key: string): void;
}
