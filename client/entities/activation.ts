import type { AsyncResource } from 'node:async_hooks';
import {
  afterAttempt,
  firstDue,
  nextAttempt,
  nextWakeMs,
  NO_ALARMS,
  occurrenceOf,
} from '../../core/alarms/alarms.js';
import type { AlarmAttempt } from '../../core/alarms/alarms.js';
import type { StopReason } from '../../core/entities/life.js';
import { TRACEPARENT } from '../../core/http/trace.js';
import { MAX_STORELESS_WITH_ALARMS } from '../../core/limits.js';
import { ABORTED } from '../../runtime/cancel.js';
import { sleep } from '../../runtime/waiting.js';
import type { Change, ClaimedShard } from '../../store/interfaces.js';
import { EntityAlarms } from './entity-alarms.js';
import { currentTrace, type CallContext } from '../call-context.js';
import { EntityError, ShardSetError } from '../error.js';
import { fromStored, toStored, Unstorable } from '../host/state-format.js';
import { isRejection, Refused, type Envelope } from '../host/wire.js';
import { paced } from '../pace.js';
import { inTrace, traceFrom } from '../trace.js';
import { startsCold } from '../transfer/format.js';
import type { AlarmOccurrence, Entity } from './definition.js';
import type { EntityHome } from './home.js';
import { Rollback } from './rollback.js';
import type { Kept } from './shard-memory.js';
import { alarmsChange } from './storage.js';

/** What a hook can ask of the entity's mailbox. */
export interface EntityControls<Message> {
  tell(message: Message): void;
  requestStop(reason: 'passivated' | 'deleted'): void;
}

/** A state that `initial` made, and that has no row yet. */
interface Unstored {
  madeAtMs: number;
  isChecked: boolean;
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
  claimed: ClaimedShard | undefined;
  isSaving = false;
  /** Whether the store is known to remember it. */
  isRemembered = false;
  private readonly stopping = new AbortController();
  private readonly alarms: EntityAlarms;
  private readonly rollback = new Rollback<State>();
  private entity: (Entity<State, Message> & { alarm: AlarmOccurrence | undefined }) | undefined;
  /** Whether it was loaded, or has finished starting. Until then it has no state to lose. */
  private hasState = false;
  private idleSinceMs = performance.now();
  private storedJson: string | undefined;
  private unstored: Unstored | undefined;
  private deletion: 'wanted' | 'done' | undefined;
  private isAbandoned = false;
  private isStopping = false;

  constructor(
    private readonly key: string,
    private readonly home: EntityHome<State, Message, Reply>,
    private readonly controls: EntityControls<Message>,
  ) {
    this.alarms = new EntityAlarms(home.type.alarms.now);
  }

  get isDeleted(): boolean {
    return this.deletion !== undefined;
  }

  /** Runs no hook. Resolves to what `start` needs. */
  async load(): Promise<Kept['state']> {
    const { storage } = this.home;
    this.claimed = await storage.claim();
    const { state, alarms } = await storage.load(this.claimed, this.key);
    this.alarms.reset(alarms);
    return state;
  }

  /** Returns the next try of the first alarm that is due. If none is due, it plans the next wake instead. */
  nextAttempt(): AlarmAttempt | undefined {
    const due = firstDue(this.alarms.committed, this.home.type.alarms.now());
    if (!due) this.planWake();
    return due && nextAttempt(due);
  }

  /**
   * Stores the try before any hook runs, since a hook may end the process. With no store, the alarm would not
   * outlive that.
   */
  async countAttempt(attempt: AlarmAttempt): Promise<void> {
    const { alarms, home } = this;
    if (!this.claimed) return;
    const counted = afterAttempt(alarms.committed, attempt, 'begun', home.type.alarms.now(), Math.random());
    await this.save(alarmsChange(counted));
    alarms.reset(counted);
  }

  async start(loaded: Kept['state'], context: CallContext): Promise<void> {
    const { key, claimed } = this;
    const { definition } = this.home.type;
    const state = await paced(() => {
      if (!loaded) return runHook(context, () => definition.initial(key));
      return (
        'json' in loaded ? fromStored(JSON.parse(loaded.json), definition.codec) : loaded.value
      ) as State;
    });
    if (!loaded) this.unstored = { madeAtMs: Date.now(), isChecked: false };
    if (claimed) this.storedJson = await paced(() => toStored(state, 'state', definition.codec));
    if (definition.remember) await this.save({ remembered: true });
    await paced(() => this.begin(state, loaded !== undefined, context));
    this.hasState ||= !this.isAbandoned;
  }

  private async begin(state: State, isLoaded: boolean, context: CallContext): Promise<void> {
    const { definition } = this.home.type;
    this.checkMayRun();
    const entity = this.entityWith(state);
    this.entity = entity;
    this.hasState = isLoaded;
    if (isLoaded) this.home.storage.memory?.put(this.key, { alarms: this.alarms.committed });
    if (!definition.start) return;
    // With no store, a hook that fails could spoil the only state there is, so that is copied first.
    await this.inHook(entity, !this.claimed && isLoaded, () =>
      runHook(context, () => definition.start?.(entity)),
    );
    await this.commit(entity, {});
  }

  /** The occurrence is used up in the commit of its own changes, which is what makes it take effect once. */
  async receiveAlarm(attempt: AlarmAttempt, context: CallContext): Promise<string> {
    const due = occurrenceOf(this.alarms.committed, attempt);
    if (!due) {
      // The start hook has moved or removed the alarm.
      this.planWake();
      return 'null';
    }
    const message = JSON.parse(due.json) as Message;
    const alarm = { name: due.name, dueAt: due.dueMs, attempt: attempt.number };
    this.alarms.consume(due);
    context.trace = traceFrom((name) => (name === TRACEPARENT ? due.traceparent : undefined));
    return inTrace(context.trace, () =>
      this.receive({ message, callers: context.callers }, context, undefined, alarm),
    );
  }

  /** Returns the reply as JSON, once it is safe to tell. `scope` is the async context of the message's sender. */
  async receive(
    envelope: Envelope<Message>,
    context: CallContext,
    scope: AsyncResource | undefined,
    alarm?: AlarmOccurrence,
  ): Promise<string> {
    const { entity, claimed, alarms, deletion } = this;
    const { definition, replays } = this.home.type;
    const { grant, shard } = this.home.shard.handlers;
    this.checkMayRun();
    if (!entity) throw new Refused();

    const { current } = alarms;
    // An alarm that fails is tried again. With no store, that needs a copy of the state, even with `rollback: false`.
    const copies = definition.rollback !== false || (alarm !== undefined && !claimed);
    const hook = async (): Promise<string> => {
      const reply = await definition.receive(entity, envelope.message);
      return alarm ? 'null' : (JSON.stringify(reply) ?? 'null');
    };
    const run = (): Promise<string> => runHook(context, hook);
    let outcome: string | Rejected;
    entity.alarm = alarm;
    try {
      outcome = await this.inHook(entity, copies, () => (scope ? scope.runInAsyncScope(run) : run()));
    } catch (error) {
      // An alarm that meets a call cycle fails, and so is tried again, since the cycle may be gone by then.
      if (!isRejection(error) || this.isAbandoned || (alarm && !(error instanceof EntityError))) throw error;
      outcome = new Rejected(error);
      this.rollback.undo(entity);
      this.deletion = deletion;
      alarms.current = current;
    } finally {
      entity.alarm = undefined;
      this.idleSinceMs = performance.now();
      context.end();
    }
    const { repeat } = envelope;
    const reply = repeat && typeof outcome === 'string' ? { reply: { ...repeat, json: outcome } } : {};
    const committed = claimed ? await this.commit(entity, reply) : this.commitToMemory();
    // Kept even if the shard turns out to be lost: the changed state may live on in memory, and a repeat must
    // not change it again.
    if (typeof outcome === 'string' && !this.isAbandoned) replays.keep(shard, this.key, envelope, outcome);
    // With no fenced write behind it, a reply is only as good as the pod's hold on the shard.
    if (!committed && !grant.held())
      throw new ShardSetError('outcome_unknown', 'the shard was lost meanwhile');
    if (typeof outcome !== 'string') throw outcome;
    return outcome;
  }

  /** Tells the entity at once, even in the middle of a message. */
  abort(): void {
    this.stopping.abort(ABORTED);
  }

  /** Whatever a hook that is still running does from now on is never stored. */
  abandon(): void {
    this.isAbandoned = true;
    this.idleSinceMs = performance.now();
    this.abort();
    // Only a new claim can make sure that this write does not land after the next activation has read the state.
    if (this.isSaving) this.home.storage.dropClaim(this.claimed);
  }

  async stop(reason: StopReason, context: CallContext): Promise<void> {
    const { entity } = this;
    const { definition } = this.home.type;
    const isStored = reason !== 'lost' && reason !== 'crashed';
    this.isStopping = true;
    this.abort();
    if (!entity) return;
    entity.alarm = undefined;
    if (definition.stop) {
      const hook = async (): Promise<void> => context.run(() => definition.stop?.(entity, reason));
      await this.rollback.during(
        entity,
        !this.claimed && this.outlives(reason),
        hook,
        () => isStored && !this.isAbandoned,
      );
    }
    const forgets = reason === 'passivated' && definition.remember;
    if (isStored) await this.commit(entity, forgets ? { remembered: false } : {});
  }

  /** The last call. With no store, it leaves the state to the next activation, if there is to be one. */
  leave(reason: StopReason): void {
    const { entity, key, idleSinceMs } = this;
    const { storage, shard, type } = this.home;
    const { memory } = storage;
    if (!entity || !memory) return;
    memory.put(key, { alarms: NO_ALARMS });
    if (!this.outlives(reason)) return;
    try {
      const state = this.rollback.soundState(entity, type.definition.codec);
      memory.put(key, { state, alarms: this.alarms.committed, idleSinceMs });
    } catch (error) {
      if (!this.isMoving(reason) && !(error instanceof Unstorable)) return;
      if (this.isMoving(reason)) memory.lostCount++;
      shard.hosting.onError(startsCold(type.definition.type, key, error));
    }
  }

  private entityWith(state: State): NonNullable<typeof this.entity> {
    const { key, controls, alarms } = this;
    const { shard, epoch } = this.home.shard.handlers;
    const { signal } = this.stopping;
    return {
      key,
      shard,
      epoch,
      state,
      signal,
      // A timer left over from this activation must not reach the next one.
      tell: (message: Message) => {
        if (!signal.aborted) controls.tell(message);
      },
      passivate: () => {
        if (!signal.aborted) controls.requestStop('passivated');
      },
      delete: () => {
        if (this.isStopping) return;
        // Noted even after the signal has fired: the handler's commit may still succeed, and must then include the deletion.
        this.deletion ??= 'wanted';
        if (!signal.aborted) controls.requestStop('deleted');
      },
      schedule: (name, time, message) => {
        const refusal = alarms.committed.length === 0 ? this.whyNoAlarms() : undefined;
        const trace = { traceparent: currentTrace()?.traceparent, runningAlarm: this.entity?.alarm?.name };
        if (this.takesAlarms()) alarms.schedule(name, time, message, trace, refusal);
      },
      unschedule: (name) => {
        if (this.takesAlarms()) alarms.unschedule(name);
      },
      scheduledAt: (name) => alarms.current.find((alarm) => alarm.name === name)?.dueMs,
      alarm: undefined,
    };
  }

  private checkMayRun(): void {
    if (this.isAbandoned || !this.home.shard.handlers.grant.held()) throw new Refused();
  }

  private planWake(): void {
    this.home.type.alarms.note(this.key, nextWakeMs(this.alarms.committed));
  }

  /** Whether it stops only because its shard is leaving or has lapsed, in a set whose state moves. */
  private isMoving(reason: StopReason): boolean {
    const { hosting, handlers } = this.home.shard;
    if (!hosting.moving.isOn) return false;
    return (
      reason === 'released' ||
      reason === 'lost' ||
      (this.isAbandoned && handlers.isClosing && reason === 'crashed')
    );
  }

  /** Whether an entity with no store leaves its state in memory when it stops for this reason. */
  private outlives(reason: StopReason): boolean {
    if (!this.hasState || this.deletion === 'done') return false;
    // A handoff's last messages may start it again, even in a set whose state does not move.
    if (reason === 'released') return true;
    return this.isMoving(reason) || (reason !== 'lost' && this.alarms.committed.length > 0);
  }

  private inHook<T>(entity: Entity<State, Message>, copies: boolean, hook: () => Promise<T>): Promise<T> {
    return this.rollback.during(entity, copies, hook, () => !this.isAbandoned);
  }

  /** Why an entity that has no alarm cannot be given one. */
  private whyNoAlarms(): string | undefined {
    const { definition, withAlarms } = this.home.type;
    const { store, maxActive = 0 } = definition;
    if (store)
      return store.alarmIndex && this.claimed?.loadAlarms
        ? undefined
        : 'this store keeps no alarms: it needs alarmIndex and loadAlarms';
    const max = Math.max(MAX_STORELESS_WITH_ALARMS, maxActive);
    return withAlarms < max ? undefined : `${max} entities with no store have alarms in this pod`;
  }

  /**
   * Outside a hook no commit follows. A timer that is left over from an activation that has ended is ignored,
   * as by `tell`.
   */
  private takesAlarms(): boolean {
    const { isInHook } = this.rollback;
    if (isInHook || this.stopping.signal.aborted) return isInHook;
    throw new TypeError('alarms can be changed only in a hook: from a timer, use entity.tell');
  }

  /** Returns false, since nothing is fenced. */
  private commitToMemory(): false {
    const { alarms } = this;
    if (this.isAbandoned) return false;
    if (this.deletion) {
      this.deletion = 'done';
      alarms.current = NO_ALARMS;
    }
    const { memory } = this.home.storage;
    if (memory && alarms.hasChanged) {
      alarms.committed = alarms.current;
      memory.put(this.key, { alarms: alarms.committed });
    }
    return false;
  }

  /** Resolves to whether a fenced write was made. */
  private commit(entity: Entity<State, Message>, change: Change): boolean | Promise<boolean> {
    return this.claimed ? paced(() => this.commitToStore(entity, change)) : this.commitToMemory();
  }

  private async commitToStore({ state }: Entity<State, Message>, change: Change): Promise<boolean> {
    const { definition } = this.home.type;
    if (this.deletion === 'done') return false;
    const deletes = this.deletion === 'wanted';
    // A deletion carries the initial state, so that the key starts afresh even in a store that ignores `deleted`.
    const stateJson = toStored(deletes ? definition.initial(this.key) : state, 'state', definition.codec);
    if (deletes) change = { ...change, stateJson, deleted: true, remembered: false };
    else if (stateJson !== this.storedJson || (this.unstored && !(await this.isReproducible(this.unstored))))
      change = { ...change, stateJson };
    if (deletes) this.alarms.current = NO_ALARMS;
    const { current, hasChanged } = this.alarms;
    if (hasChanged) change = { ...change, ...alarmsChange(current) };
    if (Object.keys(change).length === 0) return false;
    await this.save(change);
    this.alarms.committed = current;
    if (hasChanged) this.planWake();
    this.storedJson = stateJson;
    if (change.stateJson !== undefined) this.unstored = undefined;
    if (deletes) this.deletion = 'done';
    return true;
  }

  /**
   * Whether `initial` makes the same state again, with no new id or time in it. If so, an entity that is only
   * read needs no row.
   */
  private async isReproducible(unstored: Unstored): Promise<boolean> {
    const { definition } = this.home.type;
    // It is checked once more at the stop, since `initial` may read a clock that counts in seconds or days.
    if (unstored.isChecked && !this.isStopping) return true;
    if (Date.now() === unstored.madeAtMs) await sleep(2);
    unstored.isChecked = true;
    return paced(() => toStored(definition.initial(this.key), 'state', definition.codec) === this.storedJson);
  }

  private async save(change: Change): Promise<void> {
    const { key, claimed, home } = this;
    if (this.isAbandoned || !claimed) throw new Refused();
    if (change.remembered === false) {
      this.isRemembered = false;
      home.remembered?.noteForgetting(key);
    }
    this.isSaving = true;
    await home.storage.save(claimed, key, change).finally(() => {
      this.isSaving = false;
    });
    if (change.remembered) this.isRemembered = true;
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
