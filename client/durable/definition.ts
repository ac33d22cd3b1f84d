import type { RowStore } from '../../store/interfaces.js';
import type { StateCodec } from '../host/state-format.js';

/** One activation of a shard on this pod: from loading its rows to a release, a loss, or a commit that fails. */
export interface DurableShard {
  readonly shard: number;
  readonly epoch: number;
  /** Fires when this activation is ending. Stop the state's timers and loops on it. */
  readonly signal: AbortSignal;
  /**
   * Marks a row for the next commit, which follows by itself. All changes made without an `await` between them
   * commit together. `value` is turned into JSON only then, so it may be the live object. A `payload` is not
   * loaded when the shard opens, and stays as it is if none is given.
   */
  put(key: string, value: unknown, payload?: unknown): void;
  delete(key: string): void;
  /** Reads payloads from the store, in the order of the keys. A row that is gone gives `undefined`. */
  payloads<Payload>(keys: readonly string[]): Promise<(Payload | undefined)[]>;
  /** Resolves once all that was changed so far is durable. If it rejects, this activation is over. */
  commit(): Promise<void>;
  /** The database's time, in Unix milliseconds. All pods agree on it, whatever their own clocks say. */
  now(): number;
}

export interface DurableCall {
  key: string;
  /** Fires when the caller has gone, or the shard's activation is ending. A `receive` that waits must return then. */
  signal: AbortSignal;
}

export interface DurableDefinition<State, Message, Reply> {
  /** Names the route, `/shards/TYPE`, and the rows in the store. */
  type: string;
  store: RowStore;
  /** Builds the shard's state from its rows. With very many, it must yield now and then, or the pod's shards expire. */
  open(shard: DurableShard, rows: Map<string, unknown>): State | Promise<State>;
  /**
   * Calls run side by side. The reply leaves after a commit. If it throws, the shard is loaded afresh, except
   * for an `EntityError` that comes before any change.
   */
  receive(state: State, message: Message, call: DurableCall): Reply | Promise<Reply>;
  /** Passes the fence even before a reply that changed nothing, so that reads do not rest on clocks. */
  fenceReads?: boolean;
  /** Stores values and payloads that JSON would lose. */
  codec?: StateCodec;
  /** An `ask` whose `receive` runs for longer gets `outcome_unknown`. The default is a minute. */
  timeoutMs?: number;
}
