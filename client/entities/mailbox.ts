import type { Alarm } from '../../core/alarms/alarms.js';
import { MAX_MAILBOX_MESSAGES, MAX_MESSAGE_WAIT_MS } from '../../core/limits.js';
import { NO_CHAIN, type Chain } from '../../core/routing/chain.js';
import { CallContext, newId } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { Abandoned } from '../host/hosted-shard.js';
import { waitsFor } from '../host/probes.js';
import { Refused, type Envelope } from '../host/wire.js';
import { pause } from '../pause.js';
import { Activation, Rejected } from './activation.js';
import type { StopReason } from './definition.js';
import type { EntityShard } from './entity-shard.js';
import { RestartPause } from './restart-pause.js';
import { postponeAlarm } from './storage.js';

const FIRST_PROBE_MS = 50;
const MAX_PROBE_DELAY_MS = 500;

/** Stands in the queue for whichever alarm is due when its turn comes. */
interface Firing {
  onLoaded(): void;
  /** The occurrence that a failure counts against. */
  due?: Alarm;
}

interface Queued<Message> {
  envelope: Envelope<Message>;
  queuedAtMs: number;
  /** A message whose caller has left is dropped unread. */
  hasHungUp: (() => boolean) | undefined;
  /** For a `tell`: the run of a hook that made it. */
  toldIn: CallContext | undefined;
  fire?: Firing;
  resolve: (json: string) => void;
  reject: (error: unknown) => void;
}

const cycle = (): Error =>
  new ShardSetError('call_cycle', 'the entity is waiting for the call that sent this message');

/** One key's messages. It outlives the entity's activations, so no message is lost between two of them. */
export class Mailbox<State, Message, Reply> {
  /** The hook that is running now. */
  running: CallContext | undefined;
  private queue: Queued<Message>[] = [];
  private activation: Activation<State, Message, Reply> | undefined;
  private stopWanted: StopReason | undefined;
  /** A remembered entity starts with no message. */
  private startWanted = false;
  private working: Promise<void> | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private idleSinceMs = 0;
  private isProbing = false;
  /** Whether the running hook handles a message that has a sender, or an alarm. */
  private isResponding = false;
  private restartPause: RestartPause | undefined;

  constructor(
    readonly key: string,
    private readonly owner: EntityShard<State, Message, Reply>,
    /** Ends when the key's entity under an earlier grant has stopped. */
    private previous: Promise<unknown> | undefined,
  ) {}

  deliver(envelope: Envelope<Message>, hasHungUp?: () => boolean, toldIn?: CallContext): Promise<string> {
    return new Promise((resolve, reject) => {
      const { callers } = envelope;
      if (callers.length > 0 && this.running?.isRunning && callers.includes(this.running.link)) throw cycle();
      if (this.queue.length >= MAX_MAILBOX_MESSAGES)
        throw new ShardSetError('overloaded', `${MAX_MAILBOX_MESSAGES} messages are waiting`);
      const waits = this.working !== undefined;
      this.queue.push({ envelope, queuedAtMs: performance.now(), hasHungUp, toldIn, resolve, reject });
      if (waits && callers.length > 0 && !this.isProbing) void this.probe();
      if (hasHungUp) this.restartPause?.end();
      void this.wake();
    });
  }

  /** There is one at a time for each key, so a full queue takes it too. */
  fire(onLoaded: () => void): Promise<string> {
    return new Promise((resolve, reject) => {
      const envelope = { message: undefined as Message, callers: NO_CHAIN };
      const unasked = { hasHungUp: undefined, toldIn: undefined };
      this.queue.push({
        envelope,
        queuedAtMs: performance.now(),
        ...unasked,
        fire: { onLoaded },
        resolve,
        reject,
      });
      if (this.working || this.activation) onLoaded();
      this.restartPause?.end();
      void this.wake();
    });
  }

  startUnasked(): void {
    this.startWanted = true;
    void this.wake();
  }

  requestStop(reason: StopReason): void {
    this.stopWanted = reason === 'deleted' ? reason : (this.stopWanted ?? reason);
    void this.wake();
  }

  /** Their senders route them again. All go at once, so that none overtakes another. */
  refuseQueued(): void {
    for (const { reject } of this.queue.splice(0)) reject(new Refused());
  }

  abort(): void {
    this.activation?.abort();
  }

  /** Resolves when there is nothing left to do. Once the shard is releasing, that includes the stop hook. */
  wake(): Promise<void> {
    if (this.working) return this.working;
    const { busy } = this.owner.shard.handlers;
    busy.begin();
    return (this.working = Promise.resolve(this.previous).then(() => this.work().finally(busy.end)));
  }

  private async work(): Promise<void> {
    const { owner } = this;
    const { grant, signal } = owner.shard.handlers;
    this.previous = undefined;
    for (;;) {
      const isHeld = grant.held();
      if (!isHeld) this.refuseQueued();
      const isOver = !isHeld || (signal.aborted && this.queue.length === 0);
      // What was read under a claim that has ended may not be what the store has now.
      const isStale = this.activation !== undefined && !owner.isCurrent(this.activation.store);
      if (isStale && owner.definition.remember) this.startWanted = true;
      const reason = isHeld && !isStale ? (this.stopWanted ?? (isOver ? 'released' : undefined)) : 'lost';
      if (this.activation && reason) await this.stop(reason);
      else if (!isOver && (this.queue.length > 0 || this.startWanted)) await this.step();
      else break;
    }
    this.working = undefined;
    if (!this.activation) {
      clearTimeout(this.idleTimer);
      return owner.remove(this);
    }
    if (owner.definition.remember) return;
    // A timer that fires during a message has not seen the entity idle.
    const onIdle = (): void => void (this.working || this.requestStop('idle'));
    this.idleTimer = this.idleTimer?.refresh() ?? setTimeout(onIdle, owner.idleMs).unref();
  }

  private async step(): Promise<void> {
    const { key, owner } = this;
    const next = this.queue.shift();
    if (next && !this.isDue(next)) return;
    const { callers = owner.shard.unasked, link = { shard: owner.shard.handlers.shard, key } } =
      next?.envelope ?? {};
    const context = new CallContext(this.withoutEarlierRuns(callers), link);
    const progress = { hasStarted: false };
    this.running = context;
    this.isResponding = next?.hasHungUp !== undefined || next?.fire !== undefined;
    try {
      const handling = next?.fire
        ? this.handleAlarm(next.fire, context)
        : this.handle(next?.envelope, context, progress);
      // Abandoning a write would end the claim, and with it the last changes of the shard's other entities.
      const givesWay = next?.fire && ((): boolean => !this.activation?.isSaving);
      const json = await owner.shard.within(owner.timeoutMs, handling, { givesWay });
      if (next && json !== undefined) {
        owner.replays.keep(owner.shard.handlers.shard, key, next.envelope, json);
        next.resolve(json);
      }
    } catch (error) {
      context.end();
      await this.fail(error, next, context, progress.hasStarted);
    } finally {
      this.isResponding = false;
      this.idleSinceMs = performance.now();
      context.end();
    }
  }

  /** Settles a message that is not to be handled, and returns false for it. */
  private isDue({ envelope, queuedAtMs, hasHungUp, fire, resolve, reject }: Queued<Message>): boolean {
    // A repeat may be waiting for the outcome of an idempotent message. An alarm can wait for the next owner.
    const isUnwanted = fire ? this.owner.shard.handlers.isClosing : !envelope.repeat && hasHungUp?.();
    // A tell has no sender who could try again.
    const isLate = hasHungUp !== undefined && performance.now() - queuedAtMs > MAX_MESSAGE_WAIT_MS;
    const first = isUnwanted || isLate ? undefined : this.owner.replays.find(this.key, envelope);
    if (isUnwanted) reject(new Refused());
    else if (isLate)
      reject(new ShardSetError('overloaded', 'earlier messages for this entity have not ended'));
    else if (typeof first === 'string') resolve(first);
    else if (first !== undefined) reject(first);
    else return true;
    return false;
  }

  private async handle(
    envelope: Envelope<Message> | undefined,
    context: CallContext,
    progress: { hasStarted: boolean },
  ): Promise<string | undefined> {
    // Before the start, or a repeat would bring back an entity that its first try has deleted.
    const first = envelope?.repeat && (await this.owner.recall(this.key, envelope.repeat));
    if (first !== undefined) return first;
    if (!context.isRunning) throw new Refused();
    let { activation } = this;
    if (!activation) {
      activation = this.activate();
      await activation.start(await activation.load(), context);
    }
    if (activation === this.activation) this.startWanted = false;
    progress.hasStarted = true;
    return envelope && activation.receive(envelope, context);
  }

  /** The entity's own alarms say what is due, so one that was moved or removed since the wake was planned never fires. */
  private async handleAlarm(fire: Firing, context: CallContext): Promise<string> {
    let { activation } = this;
    if (!activation) {
      activation = this.activate();
      const loaded = await activation.load();
      fire.onLoaded();
      if (!context.isRunning) throw new Refused();
      fire.due = activation.dueAlarm();
      if (!fire.due) {
        this.activation = undefined;
        return 'null';
      }
      await activation.start(loaded, context);
      if (!context.isRunning) throw new Refused();
      this.startWanted = false;
    }
    fire.due = activation.dueAlarm();
    return fire.due ? activation.receiveAlarm(fire.due, context) : 'null';
  }

  private activate(): Activation<State, Message, Reply> {
    this.stopWanted = undefined;
    return (this.activation = new Activation(this.key, this.owner, this));
  }

  private async fail(
    error: unknown,
    failed: Queued<Message> | undefined,
    context: CallContext,
    hasStarted: boolean,
  ): Promise<void> {
    const reason = error instanceof Rejected ? error.reason : error;
    if (failed) this.owner.replays.keep(this.owner.shard.handlers.shard, this.key, failed.envelope, reason);
    if (error instanceof Rejected) {
      // What the message set in motion is taken back with its changes.
      for (const { reject } of this.take(({ toldIn }) => toldIn === context)) reject(new Refused());
      if (!this.activation?.isDeleted && this.stopWanted === 'deleted') this.stopWanted = undefined;
      if (!failed?.fire) return failed?.reject(reason);
      // The occurrence is over, and has no sender to tell.
      this.owner.shard.hosting.onError(reason);
      return failed.resolve('null');
    }
    if (error instanceof Abandoned) this.activation?.abandon();
    if (failed?.fire) return this.failAlarm(error, failed);
    // The entity has not seen the message, so its new owner can.
    const isRefused =
      error instanceof Refused ||
      (!hasStarted && error instanceof ShardSetError && error.code === 'not_owner');
    failed?.reject(isRefused ? new Refused() : error);
    if (isRefused) this.refuseQueued();
    await this.crash(error);
  }

  /** An alarm has a backoff of its own, so a remembered entity makes no pause after it. */
  private async failAlarm(error: unknown, { fire, resolve, reject }: Queued<Message>): Promise<void> {
    const { owner, key } = this;
    const { handlers } = owner.shard;
    await this.stopAfter(error);
    if (!fire?.due || handlers.isClosing || !handlers.grant.held()) return reject(error);
    await postponeAlarm(owner, key, fire.due).then(() => resolve('null'), reject);
  }

  /** What is in memory may differ from what is stored, so the entity always starts afresh. */
  private async stopAfter(error: unknown): Promise<void> {
    const { definition, shard } = this.owner;
    if (!(error instanceof Refused)) shard.hosting.onError(error);
    await this.stop(shard.handlers.grant.held() ? 'crashed' : 'lost');
    if (definition.remember) this.startWanted = true;
  }

  private async crash(error: unknown): Promise<void> {
    const { definition, shard } = this.owner;
    await this.stopAfter(error);
    if (!definition.remember) return;
    // A sender sets its own pace, and may be holding up other entities or a handoff. So does an alarm.
    if (this.queue.some(({ hasHungUp, fire }) => hasHungUp !== undefined || fire)) return;
    await (this.restartPause ??= new RestartPause()).afterCrash(shard.handlers.signal);
  }

  private async stop(reason: StopReason): Promise<void> {
    const { activation, key, owner } = this;
    const context = (this.running = new CallContext(owner.shard.unasked, {
      shard: owner.shard.handlers.shard,
      key,
    }));
    try {
      if (activation)
        await owner.shard.within(owner.timeoutMs, activation.stop(reason, context), { isStopping: true });
    } catch (error) {
      activation?.abandon();
      owner.shard.hosting.onError(error);
    }
    context.end();
    activation?.leave(reason, this.idleSinceMs);
    this.activation = this.stopWanted = this.running = undefined;
  }

  tell(message: Message): void {
    const { handlers, hosting, unasked } = this.owner.shard;
    // Timers and tells could go on for ever. What a sender's message tells is part of the work in flight.
    const isOfMessage = this.isResponding && CallContext.current === this.running;
    if (handlers.overdue.aborted || (isOfMessage ? handlers.grant.lost : handlers.signal).aborted) return;
    const holds = !handlers.isClosing || isOfMessage;
    if (holds) handlers.unrouted.begin();
    this.deliver({ message, callers: holds ? NO_CHAIN : unasked }, undefined, CallContext.current)
      // What the entity throws is reported by the crash, so only a full mailbox is reported here.
      .catch((error: ShardSetError) => error.code === 'overloaded' && hosting.onError(error))
      .finally(() => holds && handlers.unrouted.end())
      .catch(() => undefined);
  }

  private take(isWanted: (queued: Queued<Message>) => boolean): Queued<Message>[] {
    const taken = this.queue.filter(isWanted);
    if (taken.length > 0) this.queue = this.queue.filter((queued) => !taken.includes(queued));
    return taken;
  }

  /** An earlier run of this entity has ended, so neither it nor its callers wait for the message. */
  private withoutEarlierRuns(callers: Chain): Chain {
    return callers.length > 0 && this.running
      ? callers.slice(callers.indexOf(this.running.link) + 1)
      : callers;
  }

  /** Runs for as long as a nested message is waiting. */
  private async probe(): Promise<void> {
    this.isProbing = true;
    for (let delayMs = FIRST_PROBE_MS; ; delayMs = Math.min(2 * delayMs, MAX_PROBE_DELAY_MS)) {
      await pause(delayMs);
      const { running } = this;
      const nested = this.queue.filter(
        ({ envelope, hasHungUp }) => envelope.callers.length > 0 && !hasHungUp?.(),
      );
      if (nested.length === 0) break;
      if (!running?.isRunning) continue;
      const awaited = await waitsFor(
        running,
        nested.flatMap(({ envelope }) => envelope.callers),
        newId(),
      );
      if (!running.isRunning) continue;
      const isDeadlocked = (queued: Queued<Message>): boolean =>
        nested.includes(queued) && queued.envelope.callers.some((link) => awaited.includes(link));
      for (const { reject } of this.take(isDeadlocked)) reject(cycle());
    }
    this.isProbing = false;
  }
}
