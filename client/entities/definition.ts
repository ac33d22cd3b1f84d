import type { AlarmTime } from '../../core/alarms/timing.js';
import type { StopReason } from '../../core/entities/life.js';
import type { AlarmIndex, Claim, ClaimedShard } from '../../store/interfaces.js';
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
  /**
   * Change it or replace it in a hook. With a store it must be JSON or suit the codec, and is committed
   * before the reply leaves.
   */
  state: State;
  /** Fires when this activation ends. */
  readonly signal: AbortSignal;
  /**
   * Queues a message for this entity. Timers must use it, so that their changes take their turn. A hook that
   * fails takes its own back.
   */
  tell(message: Message): void;
  /** Stops the entity after the present message, and forgets it if it is remembered. */
  passivate(): void;
  /** Deletes the stored state and the alarms along with the present message's commit, and stops the entity. */
  delete(): void;
  /**
   * Has `receive` get the message at that time, wherever the entity then lives. Call it in a hook: it commits
   * with the state.
   */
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

export interface EntityStore {
  claim(claim: Claim): Promise<ClaimedShard>;
  readonly alarmIndex?: AlarmIndex;
}
