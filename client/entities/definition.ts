/** After `lost` and `crashed`, changes to the state are not stored. */
export type StopReason = 'released' | 'lost' | 'idle' | 'evicted' | 'passivated' | 'crashed';

export interface Entity<State, Message> {
  readonly key: string;
  readonly shard: number;
  readonly epoch: number;
  /** Change it or replace it in a hook. With a store it must be JSON, and is committed before the reply leaves. */
  state: State;
  /** Fires when this activation ends. */
  readonly signal: AbortSignal;
  /** Queues a message for this entity. Timers must use it, so that their changes take their turn. */
  tell(message: Message): void;
  /** Stops the entity after the present message, and forgets it if it is remembered. */
  passivate(): void;
}

export interface EntityDefinition<State, Message, Reply> {
  /** Names the route, `/entities/TYPE`, and the rows in the store. */
  type: string;
  /** The state of a key that has none stored. */
  initial(key: string): State;
  start?(entity: Entity<State, Message>): void | Promise<void>;
  /** If it throws, the entity stops, and starts again from its stored state. */
  receive(entity: Entity<State, Message>, message: Message): Reply | Promise<Reply>;
  stop?(entity: Entity<State, Message>, reason: StopReason): void | Promise<void>;
  /** Without one, state lives in memory and ends with the entity. */
  store?: EntityStore;
  /** Keeps each entity running until it passivates itself, on whichever pod owns it. Needs a store. */
  remember?: boolean;
  /** Stops an entity that has had no message for this long. The default is two minutes. */
  idleMs?: number;
  /** Past this many in the pod, the least recently used ones stop. The default is 100,000. */
  maxActive?: number;
  /**
   * For quick handlers. `ask` takes no hop to an entity of this process, and sends those for another pod in
   * batches, whose replies come together. Sidecars then neither order nor count these messages.
   */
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
  /** How keys map to shards, for remembered keys. It changes only when the ShardSet is created again. */
  layout?: string;
}

export interface StoredReply {
  /** Tells a repeat from another message under the same Idempotency-Key. */
  fingerprint: string;
  json: string;
}

export interface Change {
  stateJson?: string;
  remembered?: boolean;
  reply?: StoredReply & { idempotencyKey: string };
}

export interface ClaimedShard {
  load(key: string): Promise<string | undefined>;
  recall(key: string, idempotencyKey: string): Promise<StoredReply | undefined>;
  /** All or nothing. Throws `not_owner` if the claim has ended, and `outcome_unknown` if the commit is in doubt. */
  save(key: string, change: Change): Promise<void>;
  /** Also lists the keys that were remembered under another layout, whatever their shard. */
  remembered(): Promise<string[]>;
}

export interface EntityStore {
  claim(claim: Claim): Promise<ClaimedShard>;
}
