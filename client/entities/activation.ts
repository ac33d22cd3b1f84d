import { firstDue, nextWakeMs, NO_ALARMS, type Alarm } from '../../core/alarms/alarms.js';
import { EntityAlarms } from '../alarms/entity-alarms.js';
import type { CallContext } from '../call-context.js';
import { EntityError, ShardSetError } from '../error.js';
import { fromStored, toStored, Unstorable } from '../host/state-format.js';
import { isRejection, Refused, type Envelope } from '../host/wire.js';
import { pause } from '../pause.js';
import type { AlarmOccurrence, Change, ClaimedShard, Entity, StopReason } from './definition.js';
import type { EntityShard } from './entity-shard.js';
import type { Kept } from './shard-memory.js';
import { snapshot } from './snapshot.js';
import { alarmsChange, loadEntity } from './storage.js';

/** What a hook can ask of the entity's mailbox. */
export interface EntityControls<Message> {
  tell(message: Message): void;
  requestStop(reason: StopReason): void;
}

/** A state that `initial` made, and that has no row yet. */
interface Unstored {
  madeAtMs: number;
  isChecked: boolean;
}

/** The state as it was before a hook that has not ended well. Without `restore`, there is no way back to it. */
interface Before<State> {
  state: State;
  restore: (() => void) | undefined;
}

/** The entity turned the message down, and is as it was before. */
export class Rejected extends Error {
  constructor(readonly reason: Error) {
    super(reason.message);
  }
}

/** One activation of an entity, from its start to its stop. The mailbox calls one method at a time. */
export class Activation<State, Message, Reply> {
  /** The claim under which its state was read. */
  store: ClaimedShard | undefined;
  isSaving = false;
  private readonly stopping = new AbortController();
  private readonly alarms: EntityAlarms;
  private entity: (Entity<State, Message> & { alarm: AlarmOccurrence | undefined }) | undefined;
  private before: Before<State> | undefined;
  /** How many hooks have not returned. An abandoned one may never. */
  private openHooks = 0;
  private storedJson: string | undefined;
  private unstored: Unstored | undefined;
  private deletion: 'wanted' | 'done' | undefined;
  private isAbandoned = false;
  private isStopping = false;

  constructor(
    private readonly key: string,
    private readonly owner: EntityShard<State, Message, Reply>,
    private readonly controls: EntityControls<Message>,
  ) {
    this.alarms = new EntityAlarms(owner.alarms.now);
  }

  get isDeleted(): boolean {
    return this.deletion !== undefined;
  }

  /** Runs no hook. Resolves to what `start` needs. */
  async load(): Promise<Kept['state']> {
    const { key, owner } = this;
    const { state, alarms } = await loadEntity(owner, (this.store = await owner.claim()), key);
    this.alarms.current = this.alarms.committed = alarms;
    return state;
  }

  /** If none is due, the next wake is planned. */
  dueAlarm(): Alarm | undefined {
    const { alarms } = this.owner;
    const due = firstDue(this.alarms.committed, alarms.now());
    if (!due) alarms.note(this.key, nextWakeMs(this.alarms.committed));
    return due;
  }

  async start(loaded: Kept['state'], context: CallContext): Promise<void> {
    const { key, owner, controls, store, alarms } = this;
    const { definition } = owner;
    const { shard, epoch, grant } = owner.shard.handlers;
    const state = loaded
      ? (('json' in loaded ? fromStored(JSON.parse(loaded.json), definition.codec) : loaded.value) as State)
      : await runHook(context, () => definition.initial(key));
    if (!loaded) this.unstored = { madeAtMs: Date.now(), isChecked: false };
    if (store) this.storedJson = toStored(state, 'state', definition.codec);
    if (definition.remember) await this.save({ remembered: true });
    if (!grant.held() || this.isAbandoned) throw new Refused();
    const { signal } = this.stopping;
    const entity: typeof this.entity = (this.entity = {
      key,
      shard,
      epoch,
      state,
      signal,
      // A timer left over from this activation must not reach the next one.
      tell: (message: Message) => void (signal.aborted || controls.tell(message)),
      passivate: () => void (signal.aborted || controls.requestStop('passivated')),
      delete: () => {
        if (this.isStopping) return;
        // A handler's write may still land after its shard is lost, and its reply must not leave without this.
        this.deletion ??= 'wanted';
        if (!signal.aborted) controls.requestStop('deleted');
      },
      schedule: (name, time, message) => {
        const refusal = alarms.committed.length === 0 ? owner.whyNoAlarms(store) : undefined;
        if (this.takesAlarms()) alarms.schedule(name, time, message, refusal);
      },
      unschedule: (name) => void (this.takesAlarms() && alarms.unschedule(name)),
      scheduledAt: (name) => alarms.current.find((alarm) => alarm.name === name)?.dueMs,
      alarm: undefined,
    });
    if (loaded) owner.memory?.put(key, { alarms: alarms.committed });
    if (!definition.start) return;
    const copies = definition.rollback !== false && !store && alarms.committed.length > 0;
    await this.inHook(entity, copies, () => runHook(context, () => definition.start?.(entity)));
    await this.commit(entity, {});
  }

  /** The occurrence is used up in the commit of its own changes, which is what makes it take effect once. */
  async receiveAlarm(due: Alarm, context: CallContext): Promise<string> {
    const message = JSON.parse(due.json) as Message;
    this.alarms.consume(due);
    const alarm = { name: due.name, dueAt: due.dueMs, attempt: (due.failures ?? 0) + 1 };
    return this.receive({ message }, context, alarm);
  }

  /** Returns the reply as JSON, once it is safe to tell. */
  async receive(
    { message, repeat }: Pick<Envelope<Message>, 'message' | 'repeat'>,
    context: CallContext,
    alarm?: AlarmOccurrence,
  ): Promise<string> {
    const { entity, owner, store, alarms } = this;
    const { definition } = owner;
    const { grant } = owner.shard.handlers;
    if (!entity || !grant.held() || this.isAbandoned) throw new Refused();

    const { deletion } = this;
    const { current } = alarms;
    // With no store, the copy is all that a retry has to begin from.
    const copies = definition.rollback !== false || (alarm !== undefined && !store);
    const hook = async (): Promise<string> => {
      const reply = await definition.receive(entity, message);
      return alarm ? 'null' : (JSON.stringify(reply) ?? 'null');
    };
    let outcome: string | Rejected;
    entity.alarm = alarm;
    try {
      outcome = await this.inHook(entity, copies, () => runHook(context, hook));
    } catch (error) {
      // A cycle may be gone by an alarm's next try.
      if (!isRejection(error) || this.isAbandoned || (alarm && !(error instanceof EntityError))) throw error;
      outcome = new Rejected(error);
      this.rollBack(entity);
      [this.deletion, alarms.current] = [deletion, current];
    } finally {
      entity.alarm = undefined;
      context.end();
    }
    const reply = repeat && typeof outcome === 'string' ? { reply: { ...repeat, json: outcome } } : {};
    const committed = store ? await this.commit(entity, reply) : this.commitToMemory();
    // With no fenced write behind it, a reply is only as good as the pod's hold on the shard.
    if (!committed && !grant.held())
      throw new ShardSetError('outcome_unknown', 'the shard was lost meanwhile');
    if (typeof outcome !== 'string') throw outcome;
    return outcome;
  }

  /** Tells the entity at once, even in the middle of a message. */
  abort(): void {
    this.stopping.abort();
  }

  /** Whatever a hook that is still running does from now on is never stored. */
  abandon(): void {
    this.isAbandoned = true;
    // Only a new claim can make sure that this write does not land after the next activation has read the state.
    if (this.isSaving) this.owner.dropClaim(this.store);
  }

  async stop(reason: StopReason, context: CallContext): Promise<void> {
    const { entity, owner } = this;
    const { definition } = owner;
    this.isStopping = true;
    this.abort();
    if (!entity) return;
    entity.alarm = undefined;
    if (definition.stop) {
      const copies = definition.rollback !== false && !this.store && this.outlives(reason);
      await this.inHook(entity, copies, async () => context.run(() => definition.stop?.(entity, reason)));
    }
    const forgets = reason === 'passivated' && definition.remember;
    if (reason !== 'lost' && reason !== 'crashed')
      await this.commit(entity, forgets ? { remembered: false } : {});
  }

  /** The last call. With no store, it leaves the state to the next activation, if there is to be one. */
  leave(reason: StopReason, idleSinceMs: number): void {
    const { entity, key } = this;
    const { memory } = this.owner;
    if (!entity || !memory) return;
    const state = this.outlives(reason) ? this.soundState(entity) : undefined;
    memory.put(key, state ? { state, alarms: this.alarms.committed, idleSinceMs } : { alarms: NO_ALARMS });
  }

  private outlives(reason: StopReason): boolean {
    if (reason === 'lost' || this.deletion === 'done') return false;
    return reason === 'released' || this.alarms.committed.length > 0;
  }

  /** The state as the last hook that ended well left it, if it can still be had. */
  private soundState(entity: Entity<State, Message>): Kept['state'] {
    const { definition, shard } = this.owner;
    if (!this.before) return { value: entity.state };
    if (!this.before.restore) return undefined;
    this.rollBack(entity);
    if (this.openHooks === 0) return { value: entity.state };
    try {
      // The hook that is still running has the object.
      return { json: toStored(entity.state, 'state', definition.codec) };
    } catch (error) {
      shard.hosting.onError(error);
      return undefined;
    }
  }

  private async inHook<T>(
    entity: Entity<State, Message>,
    copies: boolean,
    hook: () => Promise<T>,
  ): Promise<T> {
    const { state } = entity;
    // After a crash, it is the state before the hook that failed which counts.
    const isFirst = !this.before;
    this.before ??= { state, restore: copies ? snapshot(state) : undefined };
    this.openHooks++;
    try {
      const result = await hook();
      if (isFirst && !this.isAbandoned) this.before = undefined;
      return result;
    } finally {
      this.openHooks--;
    }
  }

  private rollBack(entity: Entity<State, Message>): void {
    if (!this.before) return;
    const { state, restore } = this.before;
    restore?.();
    [entity.state, this.before] = [state, undefined];
  }

  /** Outside a hook no commit follows. A timer that is left over from an activation that has ended is ignored, as by `tell`. */
  private takesAlarms(): boolean {
    if (this.openHooks > 0 || this.stopping.signal.aborted) return this.openHooks > 0;
    throw new TypeError('alarms can be changed only in a hook: from a timer, use entity.tell');
  }

  /** Returns false, since nothing is fenced. */
  private commitToMemory(): false {
    const { alarms } = this;
    if (this.isAbandoned) return false;
    if (this.deletion) [this.deletion, alarms.current] = ['done', NO_ALARMS];
    if (alarms.hasChanged) this.owner.memory?.put(this.key, { alarms: (alarms.committed = alarms.current) });
    return false;
  }

  private async commit({ state }: Entity<State, Message>, change: Change): Promise<boolean> {
    const { definition } = this.owner;
    if (!this.store) return this.commitToMemory();
    if (this.deletion === 'done') return false;
    const deletes = this.deletion === 'wanted';
    // A store that does not know `deleted` then starts the key afresh too.
    const stateJson = toStored(deletes ? definition.initial(this.key) : state, 'state', definition.codec);
    if (deletes) change = { ...change, stateJson, deleted: true, remembered: false };
    else if (stateJson !== this.storedJson || (this.unstored && !(await this.comesAgain(this.unstored))))
      change = { ...change, stateJson };
    if (deletes) this.alarms.current = NO_ALARMS;
    const { current, hasChanged } = this.alarms;
    if (hasChanged) change = { ...change, ...alarmsChange(current) };
    if (Object.keys(change).length === 0) return false;
    await this.save(change);
    this.alarms.committed = current;
    if (hasChanged) this.owner.alarms.note(this.key, nextWakeMs(current));
    this.storedJson = stateJson;
    if (change.stateJson !== undefined) this.unstored = undefined;
    if (deletes) this.deletion = 'done';
    return true;
  }

  /** An entity that is only read leaves no row, unless its next activation would begin with another id or time. */
  private async comesAgain(unstored: Unstored): Promise<boolean> {
    const { definition } = this.owner;
    // At the stop, a clock that counts in seconds or days may have moved too.
    if (unstored.isChecked && !this.isStopping) return true;
    if (Date.now() === unstored.madeAtMs) await pause(2);
    unstored.isChecked = true;
    return toStored(definition.initial(this.key), 'state', definition.codec) === this.storedJson;
  }

  private async save(change: Change): Promise<void> {
    if (this.isAbandoned) throw new Refused();
    this.isSaving = true;
    await this.owner
      .using(this.store, this.store?.save(this.key, change))
      .finally(() => (this.isSaving = false));
  }
}

async function runHook<T>(context: CallContext, hook: () => T | Promise<T>): Promise<T> {
  try {
    return await context.run(hook);
  } catch (cause) {
    // A refused `schedule` says why, to the sender too.
    if (isRejection(cause) || cause instanceof Unstorable) throw cause;
    throw new ShardSetError('entity_failed', "the entity threw; see its pod's log", { cause });
  }
}
