import type { AlarmTime } from '../../core/alarms/timing.js';
import type { StopReason } from '../../core/entities/life.js';
import type { StateCodec } from '../host/state-format.js';

/** The occurrence of an alarm that `receive` is handling. */
export interface AlarmOccurrence {
  readonly name: string;
  /** When it was due, in milliseconds since 1970. It stays the same through retries. */
  readonly dueAt: number;
  /** 1, and one more for each earlier try, even one that ended its process. */
  readonly attempt: number;
}

export interface Entity<State, Message> {
  readonly key: string;
  readonly shard: number;
  readonly epoch: number;
  /** Change it or replace it in a hook. With a store it must be JSON or suit the codec, and is committed before the reply leaves. */
  state: State;
  /** Fires when this activation ends. */
  readonly signal: AbortSignal;
  /** Queues a message for this entity. Timers must use it, so that their changes take their turn. A hook that fails takes its own back. */
  tell(message: Message): void;
  /** Stops the entity after the present message, and forgets it if it is remembered. */
  passivate(): void;
  /** Deletes the stored state and the alarms along with the present message's commit, and stops the entity. */
  delete(): void;
  /** Has `receive` get the message at that time, wherever the entity then lives. Call it in a hook: it commits with the state. */
  schedule(name: string, time: AlarmTime, message: Message): void;
  /** Removes the alarm of that name, if there is one. */
  unschedule(name: string): void;
  /** When the alarm of that name is next due, in milliseconds since 1970. */
  scheduledAt(name: string): number | undefined;
  /** Set while `receive` handles the message of an alarm. */
  readonly alarm: AlarmOccurrence | undefined;
}

export interface EntityDefinition<State, Message, Reply> {
  /** Names the route, `/entities/TYPE`, and the rows in the store. */
  type: string;
  /** The state of a key that has none stored. */
  initial(key: string): State;
  start?(entity: Entity<State, Message>): void | Promise<void>;
  /** An `EntityError` undoes its changes. After any other error the entity stops, and starts again from its stored state. */
  receive(entity: Entity<State, Message>, message: Message): Reply | Promise<Reply>;
  stop?(entity: Entity<State, Message>, reason: StopReason): void | Promise<void>;
  /** Without one, state lives in memory and ends with the entity. */
  store?: EntityStore;
  /** Stores state that JSON would lose. */
  codec?: StateCodec;
  /** A hook that runs for longer is abandoned, and nothing that it does is stored. The default is a minute. */
  timeoutMs?: number;
  /** `false` saves the copy that is made before each message. Then an `EntityError` must come before any change. */
  rollback?: boolean;
  /** Keeps each entity running until it passivates itself, on whichever pod owns it. Needs a store. */
  remember?: boolean;
  /** Stops an entity that has had no message for this long. The default is two minutes. */
  idleMs?: number;
  /** Past this many in the pod, the least recently used ones stop. The default is 100,000. */
  maxActive?: number;
  /** Messages skip the sidecar's turn for each key, in a set with `routing.ordered`. In other sets they always do. */
  direct?: boolean;
}

/** The right to write one shard's rows. A claim with a later token ends it. */
export interface Claim {
  set: string;
  /** Keeps apart the users of one store: for entities, their type. */
  scope: string;
  shard: number;
  epoch: number;
  sequence: number;
  /**
   * How keys map to shards, as `HASH/SHARDS`. It changes only when the ShardSet is created again, and the first claim
   * under the new one ends those of every shard under the old.
   */
  layout?: string;
  /** The name of the codec in use, so that a store can keep out readers that would take its values for plain JSON. */
  codec?: string;
}

export interface StoredReply {
  /** Tells a repeat from another message under the same Idempotency-Key. */
  fingerprint: string;
  json: string;
}

export interface Change {
  stateJson?: string;
  /** Deletes the state, in place of storing `stateJson`. */
  deleted?: boolean;
  remembered?: boolean;
  /** Replaces all of the key's alarms, of which the first is due at `dueMs`. `null` removes them, and so does `deleted`. */
  alarms?: { json: string; dueMs: number } | null;
  reply?: StoredReply & { idempotencyKey: string };
}

export interface ClaimedShard {
  load(key: string): Promise<string | undefined>;
  recall(key: string, idempotencyKey: string): Promise<StoredReply | undefined>;
  /** All or nothing. Throws `not_owner` if the claim has ended, and `outcome_unknown` if the commit is in doubt. */
  save(key: string, change: Change): Promise<void>;
  /** Also lists the keys that were remembered under another layout, whatever their shard. */
  remembered(): Promise<string[]>;
  /** The `json` of the key's alarms. A store that keeps alarms has this and `alarmIndex`. */
  loadAlarms?(key: string): Promise<string | undefined>;
}

/** A key, and when the first of its alarms is due. */
export interface DueAlarm {
  key: string;
  dueMs: number;
}

export interface DueQuery extends Required<Pick<Claim, 'set' | 'scope' | 'layout'>> {
  shards: readonly number[];
  /** From now. */
  withinMs: number;
  /** The last of the page before. */
  after: DueAlarm | undefined;
  limit: number;
}

export interface AlarmIndex {
  /** The store's time, in whole milliseconds. It must be right once `loadAlarms` or `due` has resolved. */
  now(): number;
  /** Earliest first, and with no claim. Also lists the keys whose alarms were saved under another layout, whatever their shard. */
  due(query: DueQuery): Promise<DueAlarm[]>;
}

export interface EntityStore {
  claim(claim: Claim): Promise<ClaimedShard>;
  readonly alarmIndex?: AlarmIndex;
}
