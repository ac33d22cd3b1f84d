import { ShardSetError } from '../error.js';
import type { ShardGrant } from '../shard-run.js';
import type { Change, ClaimedShard, Entity, EntityDefinition, StopReason } from './definition.js';

/** The message was not handled, so the sidecar may route it again. */
export class Refused extends Error {}

export interface Envelope<Message> {
  message: Message;
  repeat?: { idempotencyKey: string; fingerprint: string };
}

export interface Surroundings<State, Message, Reply> {
  definition: EntityDefinition<State, Message, Reply>;
  shard: number;
  grant: ShardGrant;
  claim: () => Promise<ClaimedShard | undefined>;
  onError: (error: unknown) => void;
}

/** One life of an entity, from its start to its stop. The cell calls one method at a time. */
export class Activation<State, Message, Reply> {
  private readonly life = new AbortController();
  private readonly entity: Entity<State, Message>;

  private constructor(
    private readonly around: Surroundings<State, Message, Reply>,
    private readonly store: ClaimedShard | undefined,
    private storedJson: string | undefined,
    controls: Pick<Entity<State, Message>, 'key' | 'tell' | 'passivate'>,
  ) {
    const { definition, shard, grant } = around;
    const state =
      storedJson === undefined ? definition.initial(controls.key) : (JSON.parse(storedJson) as State);
    const { signal } = this.life;
    // An entity that is only read leaves no row.
    if (store) this.storedJson = JSON.stringify(state);
    this.entity = {
      key: controls.key,
      shard,
      epoch: grant.epoch,
      state,
      signal,
      // A timer left over from this life must not reach the next one.
      tell: (message) => void (signal.aborted || controls.tell(message)),
      passivate: () => void (signal.aborted || controls.passivate()),
    };
  }

  static async start<State, Message, Reply>(
    around: Surroundings<State, Message, Reply>,
    controls: Pick<Entity<State, Message>, 'key' | 'tell' | 'passivate'>,
    onCreated: (activation: Activation<State, Message, Reply>) => void,
  ): Promise<void> {
    const { definition, grant } = around;
    const store = await around.claim();
    const activation = new Activation(around, store, await store?.load(controls.key), controls);
    if (definition.remember) await store?.save(controls.key, { remembered: true });
    if (!grant.held()) throw new Refused();
    onCreated(activation);
    await activation.runHook(() => definition.start?.(activation.entity));
    await activation.commit({});
  }

  /** Returns the reply as JSON, once it is safe to tell. */
  async receive({ message, repeat }: Envelope<Message>): Promise<string> {
    const { definition, grant } = this.around;
    const first = repeat && (await this.store?.recall(this.entity.key, repeat.idempotencyKey));
    if (first && first.fingerprint !== repeat.fingerprint) {
      throw new ShardSetError(
        'idempotency_mismatch',
        'this Idempotency-Key came before with another message',
      );
    }
    if (first) return first.json;
    if (!grant.held()) throw new Refused();
    const json = await this.runHook(
      async () => JSON.stringify(await definition.receive(this.entity, message)) ?? 'null',
    );
    const committed = await this.commit(repeat ? { reply: { ...repeat, json } } : {});
    // With no fenced write behind it, a reply is only as good as the pod's hold on the shard.
    if (!committed && !grant.held())
      throw new ShardSetError('outcome_unknown', 'the shard was lost meanwhile');
    return json;
  }

  /** Tells the entity at once, even in the middle of a message. */
  abort(): void {
    this.life.abort();
  }

  /** Never throws. */
  async stop(reason: StopReason): Promise<void> {
    const { definition, onError } = this.around;
    this.abort();
    try {
      await definition.stop?.(this.entity, reason);
      const forgets = reason === 'passivated' && definition.remember;
      if (reason !== 'lost' && reason !== 'crashed') await this.commit(forgets ? { remembered: false } : {});
    } catch (error) {
      onError(error);
    }
  }

  private async runHook<T>(hook: () => T | Promise<T>): Promise<T> {
    try {
      return await hook();
    } catch (cause) {
      throw new ShardSetError('entity_failed', "the entity threw; see its pod's log", { cause });
    }
  }

  private async commit(change: Change): Promise<boolean> {
    if (!this.store) return false;
    const stateJson = await this.runHook(() => JSON.stringify(this.entity.state) ?? 'null');
    const all = stateJson === this.storedJson ? change : { ...change, stateJson };
    if (Object.keys(all).length === 0) return false;
    await this.store.save(this.entity.key, all);
    this.storedJson = stateJson;
    return true;
  }
}
