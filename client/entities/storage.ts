import { formatAlarms, nextWakeMs, NO_ALARMS, parseAlarms, type Alarms } from '../../core/alarms/alarms.js';
import type { AlarmScheduler } from '../../store/alarms/scheduler.js';
import type { Change, ClaimedShard, StoredReply } from '../../store/interfaces.js';
import { ShardSetError } from '../error.js';
import { Abandoned, type HostedShard } from '../host/hosted-shard.js';
import { fromStored } from '../host/state-format.js';
import { Refused, type Repeat } from '../host/wire.js';
import { awaitPaced, paced } from '../pace.js';
import { startsCold } from '../transfer/format.js';
import type { EntityDefinition } from './definition.js';
import type { Kept, ShardMemory } from './shard-memory.js';

interface StorageType {
  definition: Pick<EntityDefinition<unknown, unknown, unknown>, 'type' | 'store' | 'codec'>;
  timeoutMs: number;
  alarms: AlarmScheduler;
}

export function alarmsChange(alarms: Alarms): Change {
  const dueMs = nextWakeMs(alarms);
  return { alarms: dueMs === undefined ? null : { json: formatAlarms(alarms), dueMs } };
}

/** Where the entities of one type in one shard are read from and written to: the store under a claim, or else memory. */
export class EntityStorage {
  private claiming: Promise<ClaimedShard> | undefined;
  private claimed: ClaimedShard | undefined;

  constructor(
    private readonly shard: HostedShard,
    private readonly type: StorageType,
    /** Only without a store. */
    readonly memory: ShardMemory | undefined,
    private readonly onClaimDropped: () => void,
  ) {}

  /** Comes before the first read, so that what is read can no longer be changed by an earlier owner. */
  async claim(): Promise<ClaimedShard | undefined> {
    const { store } = this.type.definition;
    if (!store || this.claimed) return this.claimed;
    this.claiming ??= this.shard
      .within(
        this.type.timeoutMs,
        this.shard.nextClaim().then((claim) => store.claim(claim)),
      )
      .then(
        (claimed) => {
          this.claimed = claimed;
          return claimed;
        },
        (error: unknown) => {
          this.claiming = undefined;
          throw error;
        },
      );
    return awaitPaced(this.claiming);
  }

  isCurrent(claimed: ClaimedShard | undefined): boolean {
    return claimed === this.claimed;
  }

  /** Every entity then starts again, under a new claim. */
  dropClaim(claimed: ClaimedShard | undefined): void {
    if (!claimed || claimed !== this.claimed) return;
    this.claimed = undefined;
    this.claiming = undefined;
    this.onClaimDropped();
  }

  async load(claimed: ClaimedShard | undefined, key: string): Promise<Kept> {
    if (!claimed) return paced(() => this.loadFromMemory(key));
    const [json, alarms] = await this.using(
      claimed,
      Promise.all([claimed.load(key), claimed.loadAlarms?.(key)]),
    );
    return { state: json === undefined ? undefined : { json }, alarms: parseAlarms(alarms) };
  }

  save(claimed: ClaimedShard, key: string, change: Change): Promise<void> {
    return this.using(claimed, claimed.save(key, change));
  }

  /** Resolves to what the store has for an earlier message with this Idempotency-Key. */
  async recall(key: string, { idempotencyKey }: Repeat): Promise<StoredReply | undefined> {
    const claimed = await this.claim();
    return claimed && this.using(claimed, claimed.recall(key, idempotencyKey));
  }

  async remembered(): Promise<string[]> {
    const claimed = await this.claim();
    return claimed ? this.using(claimed, claimed.remembered()) : [];
  }

  /** For an entity that has stopped. Its alarms are read afresh, since it may have stopped on a commit in doubt. */
  async changeAlarms(key: string, change: (alarms: Alarms) => Alarms): Promise<void> {
    const { memory, shard, type } = this;
    if (memory) {
      const kept = memory.get(key);
      if (kept) memory.put(key, { ...kept, alarms: change(kept.alarms) });
      return;
    }

    let savingUnder: ClaimedShard | undefined;
    let isAbandoned = false;
    const write = async (): Promise<void> => {
      const claimed = await this.claim();
      if (!claimed?.loadAlarms) return;
      const before = parseAlarms(await this.using(claimed, claimed.loadAlarms(key)));
      const after = change(before);
      if (isAbandoned) throw new Refused();
      savingUnder = claimed;
      if (after !== before) await this.save(claimed, key, alarmsChange(after));
      if (!isAbandoned) type.alarms.note(key, nextWakeMs(after));
    };
    try {
      await shard.within(type.timeoutMs, write(), { givesWay: () => !savingUnder });
    } catch (error) {
      isAbandoned = true;
      // Only a new claim can make sure that the write does not land after the next activation has read its alarms.
      if (error instanceof Abandoned) this.dropClaim(savingUnder);
      throw error;
    }
  }

  /** A state that does not open would fail every message, so it is dropped. */
  private loadFromMemory(key: string): Kept {
    const { definition } = this.type;
    const { state, alarms = NO_ALARMS } = this.memory?.get(key) ?? {};
    if (!state || 'value' in state) return { state, alarms };
    try {
      return { state: { value: fromStored(JSON.parse(state.json), definition.codec) }, alarms };
    } catch (error) {
      this.shard.hosting.onError(startsCold(definition.type, key, error));
      this.memory?.put(key, { alarms: NO_ALARMS });
      return { alarms: NO_ALARMS };
    }
  }

  /** When a call finds the claim ended, another pod has the shard or the store has lost it. A new claim tells which. */
  private async using<T>(claimed: ClaimedShard, call: Promise<T>): Promise<T> {
    try {
      return await call;
    } catch (error) {
      if (error instanceof ShardSetError && error.code === 'not_owner') this.dropClaim(claimed);
      throw error;
    }
  }
}
