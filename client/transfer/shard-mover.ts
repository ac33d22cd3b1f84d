import { messageOf } from '../../core/errors.js';
import { MAX_MOVED_ENTITY_BYTES } from '../../core/limits.js';
import type { MessageReplays } from '../entities/replays.js';
import type { Kept, MovedEntity, ShardMemory } from '../entities/shard-memory.js';
import type { HostedShard } from '../host/hosted-shard.js';
import { toStored, type StateCodec } from '../host/state-format.js';
import { backOff, nextTurn } from '../pause.js';

/** So that the sidecar's heartbeats are read while a large shard is written out. */
const MAX_BUSY_MS = 20;
const MAX_HOST_CHECK_DELAY_MS = 5000;

export interface MovedType {
  definition: { type: string; codec?: StateCodec };
  replays: MessageReplays;
  /** Resolves to whether this pod's calls for the key reach this very type, and not another object of its name. */
  isHost(key: string): Promise<boolean>;
}

export function startsCold(type: string, key: string, cause: unknown): Error {
  return new Error(`${type} ${JSON.stringify(key)} starts cold: ${messageOf(cause)}`, { cause });
}

/** Brings the entities of one type with no store into one grant, and out of it again. */
export class ShardMover {
  private isUnpacked = false;

  constructor(
    private readonly shard: HostedShard,
    private readonly memory: ShardMemory,
    private readonly type: MovedType,
  ) {}

  /** Must come before the grant's first message. */
  unpack(): void {
    if (this.isUnpacked) return;
    this.isUnpacked = true;
    const { hosting, handlers } = this.shard;
    const state = hosting.moving.take(handlers, this.type.definition.type);
    if (!state) return;
    this.memory.fill(state.entities);
    this.type.replays.adopt(handlers.shard, state.outcomes);
  }

  /** Alarms and idle times must run even if no message comes. */
  async unpackUnasked(): Promise<void> {
    const { hosting, handlers } = this.shard;
    for (let failures = 1; !this.isUnpacked && !handlers.signal.aborted; failures++) {
      const [key] = hosting.moving.peek(handlers, this.type.definition.type)?.entities.keys() ?? [];
      if (key === undefined) return;
      if (!(await this.type.isHost(key))) await backOff(failures, MAX_HOST_CHECK_DELAY_MS, handlers.signal);
      else if (!handlers.signal.aborted) this.unpack();
    }
  }

  /** Comes when the last entity has stopped, and keeps them all for the sidecar's GET if one may follow. */
  async pack(): Promise<void> {
    const { hosting, handlers } = this.shard;
    const { type } = this.type.definition;
    if (handlers.transferByMs === undefined || !handlers.grant.held()) return;
    const entities = new Map<string, MovedEntity>();
    let busySinceMs = performance.now();
    for (const [key, { state, alarms, idleSinceMs = 0 }] of this.memory.end()) {
      try {
        if (state) entities.set(key, { state: { json: this.jsonOf(state) }, alarms, idleSinceMs });
      } catch (error) {
        hosting.onError(startsCold(type, key, error));
      }
      if (performance.now() - busySinceMs < MAX_BUSY_MS) continue;
      await nextTurn();
      if (!handlers.grant.held()) return;
      busySinceMs = performance.now();
    }
    hosting.moving.leave(
      handlers,
      { type, entities, outcomes: this.type.replays.of(handlers.shard) },
      handlers.transferByMs,
    );
  }

  private jsonOf(state: NonNullable<Kept['state']>): string {
    const json = 'json' in state ? state.json : toStored(state.value, 'state', this.type.definition.codec);
    if (Buffer.byteLength(json) <= MAX_MOVED_ENTITY_BYTES) return json;
    throw new RangeError(`its state is over ${MAX_MOVED_ENTITY_BYTES} bytes`);
  }
}
