import { afterAttempt } from '../../core/alarms/alarms.js';
import { newLife, stepLife } from '../../core/entities/life.js';
import type { Life, LifeEvent, StopReason, Surroundings, UnaskedStart } from '../../core/entities/life.js';
import { NO_CHAIN, type Chain } from '../../core/routing/chain.js';
import { outsideCalls } from '../../runtime/outside-calls.js';
import { CallContext, currentScope, currentTrace } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { Abandoned } from '../host/hosted-shard.js';
import { Refused, type Envelope } from '../host/wire.js';
import { paced } from '../pace.js';
import { Activation, Rejected } from './activation.js';
import type { EntityHome } from './home.js';
import { HookRun } from './hook-run.js';
import { MessageQueue } from './message-queue.js';
import type { QueuedAlarm, QueuedDelivery, QueuedMessage, QueuedPostponement } from './message-queue.js';
import type { Resident } from './residents.js';
import type { Kept } from './shard-memory.js';

/**
 * One key's messages. It outlives the entity's activations, so no message is lost between two of them. `stepLife` decides
 * what happens next, and this does it.
 */
export class Mailbox<State, Message, Reply> implements Resident {
  /** The hook that runs now, or that ran last. */
  running: HookRun | undefined;
  private life: Life;
  private readonly queue = new MessageQueue<Message>(this);
  private activation: Activation<State, Message, Reply> | undefined;
  private isWorking = false;
  /** Ends the phase `idle` or `pausing`. */
  private timer: NodeJS.Timeout | undefined;
  private onGone: (() => void) | undefined;

  constructor(
    readonly key: string,
    private readonly home: EntityHome<State, Message, Reply>,
  ) {
    const previous = home.type.residents.add(this);
    this.life = newLife(previous ? 'waiting' : 'stopped');
    previous?.makeWay(() => this.send({ type: 'done' }));
  }

  deliver(envelope: Envelope<Message>, hasHungUp: () => boolean): Promise<string> {
    return new Promise((resolve, reject) => {
      const [scope, queuedAtMs] = [envelope.scope ?? currentScope(), performance.now()];
      this.add({ kind: 'ask', envelope, scope, queuedAtMs, hasHungUp, resolve, reject });
    });
  }

  tell(message: Message): void {
    const { handlers, hosting, unasked } = this.home.shard;
    const toldIn = CallContext.current;
    // Once a handoff has begun, it waits only for what a sender's message tells. Other tells could go on for ever.
    const isOfMessage = this.running?.isAwaited === true && toldIn === this.running;
    if (handlers.overdue.aborted || (isOfMessage ? handlers.grant.lost : handlers.signal).aborted) return;
    const holds = !handlers.isClosing || isOfMessage;
    const envelope = { message, callers: holds ? NO_CHAIN : unasked, trace: currentTrace() };
    const end = (): void => {
      if (holds) handlers.unrouted.end();
    };
    if (holds) handlers.unrouted.begin();
    try {
      // What the entity throws is reported by the crash, so only a full mailbox is reported here.
      this.add({ kind: 'tell', envelope, scope: currentScope(), toldIn, resolve: end, reject: end });
    } catch (error) {
      end();
      hosting.onError(error);
    }
  }

  fire(onLoaded: () => void): Promise<string> {
    return new Promise((resolve, reject) => {
      this.queue.addAlarm({ kind: 'alarm', onLoaded, resolve, reject });
      if (this.isWorking || this.life.phase !== 'stopped') onLoaded();
      this.wake();
    });
  }

  startUnasked(start: UnaskedStart): void {
    this.send({ type: 'startWanted', start });
  }

  requestStop(reason: 'idle' | 'evicted' | 'passivated' | 'deleted'): void {
    this.send({ type: 'stopWanted', reason });
  }

  makeWay(onGone: () => void): void {
    this.onGone = onGone;
    this.onLost();
  }

  /** Tells the entity at once, even in the middle of a message. */
  onLost(): void {
    this.queue.refuseAll();
    this.activation?.abort();
    this.wake();
  }

  refuseQueued(): void {
    this.queue.refuseAll();
  }

  /** Starts whatever work is due, which in a releasing shard includes the stop hook. A handoff waits for that work. */
  wake(): void {
    if (this.isWorking || this.life.phase === 'gone') return;
    this.isWorking = true;
    this.home.shard.handlers.busy.begin();
    void outsideCalls(() => this.work());
  }

  private add(queued: QueuedMessage<Message>): void {
    this.queue.addMessage(queued, this.isWorking || this.life.phase === 'waiting');
    this.wake();
  }

  private step(event: LifeEvent): void {
    this.life = stepLife(this.life, event);
  }

  private send(event: LifeEvent): void {
    this.step(event);
    this.wake();
  }

  private async work(): Promise<void> {
    // No hook runs within its sender's call.
    await Promise.resolve();
    let goesOn = true;
    while (goesOn) goesOn = await paced(() => this.takeTurn(), 'new');
  }

  /** Does what the entity's life calls for next. Resolves to false if that is nothing. */
  private async takeTurn(): Promise<boolean> {
    const before = this.life.phase;
    this.step(this.surroundings());
    const { phase, stop } = this.life;
    if (phase !== before && phase !== 'handling') this.clearTimer();
    if (phase === 'stopping' && stop) await this.stop(stop);
    else if (phase === 'starting' || phase === 'handling' || phase === 'postponing') {
      const next = this.queue.shift();
      await (next?.kind === 'postponement' ? this.postpone(next) : this.handle(next));
    } else {
      this.rest();
      return false;
    }
    return true;
  }

  private surroundings(): Surroundings {
    const { key, queue, activation, life } = this;
    const { shard, storage, type } = this.home;
    const { grant, signal, overdue, isClosing } = shard.handlers;
    const isHeld = grant.held();
    if (!isHeld || overdue.aborted) queue.refuseAll();
    queue.skip(isClosing, (envelope) => type.replays.find(key, envelope));
    const kind = queue.first?.kind;
    const whileHeld = signal.aborted ? 'releasing' : 'held';
    return {
      type: 'turn',
      shard: isHeld ? whileHeld : 'lost',
      next: kind === 'postponement' ? kind : kind && 'delivery',
      isAwaited: life.crashes !== undefined && queue.isAwaited,
      isStale: activation !== undefined && !storage.isCurrent(activation.claimed),
    };
  }

  private rest(): void {
    const { home, life } = this;
    this.isWorking = false;
    home.shard.handlers.busy.end();
    if (life.phase === 'gone') {
      home.type.residents.remove(this);
      home.onGone(this.key);
      this.onGone?.();
    } else if (life.phase === 'pausing') {
      this.timer ??= setTimeout(() => {
        this.clearTimer();
        this.send({ type: 'done' });
      }, life.crashes?.pauseMs).unref();
    } else if (life.phase === 'idle' && !home.remembered) {
      this.timer =
        this.timer?.refresh() ?? setTimeout(() => this.requestStop('idle'), home.type.idleMs).unref();
    }
  }

  private clearTimer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  /** The phases `starting` and `handling`. With nothing queued, it is a start that nobody has asked for. */
  private async handle(next: QueuedDelivery<Message> | undefined): Promise<void> {
    const { shard, type } = this.home;
    const envelope = next?.kind === 'alarm' ? undefined : next?.envelope;
    const context = this.beginHook(
      this.withoutEarlierRuns(envelope?.callers ?? shard.unasked),
      envelope?.link,
    );
    context.trace = envelope?.trace;
    context.isAwaited = next?.kind === 'ask' || next?.kind === 'alarm';
    if (this.life.phase === 'handling') this.noteUsed();
    try {
      let handling: Promise<string>;
      if (!next) handling = this.startRemembered(context);
      else if (next.kind === 'alarm') handling = this.handleAlarm(next, context);
      else handling = this.handleMessage(next, context);
      // Abandoning a write would end the claim, and with it the last changes of the shard's other entities.
      const givesWay = next?.kind === 'alarm' ? (): boolean => !this.activation?.isSaving : undefined;
      const hasQueued = (): boolean => this.queue.hasAsk;
      const json = await shard.within(type.timeoutMs, handling, { givesWay, key: this.key, hasQueued });
      next?.resolve(json);
    } catch (error) {
      context.end();
      this.queue.takeBackTells(context);
      if (!(error instanceof Rejected)) return this.crash(error, next);
      this.reject(error.reason, next);
    }
    context.end();
    // It did not have to start after all: its alarm was gone, or the store had the reply already.
    if (this.life.phase === 'starting') this.activation = undefined;
    this.step({ type: 'done' });
  }

  private async startRemembered(context: CallContext): Promise<string> {
    const { key, home } = this;
    if (this.life.start === 'ifRemembered' && !(await home.remembered?.has(key))) {
      checkRunning(context);
      this.step({ type: 'forgotten' });
      return 'null';
    }
    const activation = this.activate(context);
    await this.start(activation, await activation.load(), context);
    return 'null';
  }

  private async handleMessage(queued: QueuedMessage<Message>, context: HookRun): Promise<string> {
    const { envelope, scope } = queued;
    const { key, home } = this;
    // Before the start, or a repeat would bring back an entity that its first try has deleted.
    const first = envelope.repeat && (await home.storage.recall(key, envelope.repeat));
    if (first && first.fingerprint === envelope.repeat?.fingerprint) return first.json;
    if (first)
      throw new Rejected(
        new ShardSetError('idempotency_mismatch', 'this Idempotency-Key came before with another message'),
      );
    const activation = this.activate(context);
    if (this.life.phase === 'starting') await this.start(activation, await activation.load(), context);
    context.hasReached = true;
    return paced(() => activation.receive(envelope, context, scope));
  }

  /** The entity's own alarms say what is due, so one that was moved or removed since the wake was planned never fires. */
  private async handleAlarm(queued: QueuedAlarm, context: CallContext): Promise<string> {
    const activation = this.activate(context);
    const isStarting = this.life.phase === 'starting';
    const loaded = isStarting ? await activation.load() : undefined;
    queued.onLoaded();
    checkRunning(context);
    const attempt = activation.nextAttempt();
    queued.attempt = attempt;
    if (!attempt) return 'null';
    await activation.countAttempt(attempt);
    if (isStarting) await this.start(activation, loaded, context);
    return paced(() => activation.receiveAlarm(attempt, context));
  }

  private activate(context: CallContext): Activation<State, Message, Reply> {
    checkRunning(context);
    this.activation ??= new Activation(this.key, this.home, this);
    return this.activation;
  }

  private async start(
    activation: Activation<State, Message, Reply>,
    loaded: Kept['state'],
    context: CallContext,
  ): Promise<void> {
    checkRunning(context);
    this.noteUsed();
    await activation.start(loaded, context);
    checkRunning(context);
    this.queue.confirmTells(context);
    this.step({ type: 'started' });
  }

  private noteUsed(): void {
    if (!this.home.remembered) this.home.type.residents.noteUsed(this);
  }

  /** The entity has turned the message down, and goes on as it was. */
  private reject(reason: Error, rejected: QueuedDelivery<Message> | undefined): void {
    if (!this.activation?.isDeleted) this.step({ type: 'deletionUndone' });
    if (rejected?.kind !== 'alarm') return this.fail(rejected, reason);
    // The occurrence is over, and has no sender to tell.
    this.home.shard.hosting.onError(reason);
    rejected.resolve('null');
  }

  /** What is in memory may differ from what is stored, so the entity always starts afresh. */
  private crash(error: unknown, failed: QueuedDelivery<Message> | undefined): void {
    const { remembered, shard } = this.home;
    if (error instanceof Abandoned) this.activation?.abandon();
    if (!(error instanceof Refused)) shard.hosting.onError(error);
    // An alarm has a backoff of its own.
    const pauses = remembered && failed?.kind !== 'alarm';
    this.step({
      type: 'failed',
      pause: pauses ? { nowMs: performance.now(), random: Math.random() } : undefined,
    });
    if (failed?.kind === 'alarm') {
      const { attempt, resolve, reject } = failed;
      const gaveWay = shard.handlers.isClosing && (error instanceof Abandoned || error instanceof Refused);
      if (!attempt) return reject(error);
      const outcome = gaveWay ? 'gaveWay' : 'failed';
      return this.queue.addPostponement({ kind: 'postponement', attempt, outcome, resolve, reject });
    }
    // The entity has not seen the message, so its new owner can.
    const isUnseen =
      !this.running?.hasReached && error instanceof ShardSetError && error.code === 'not_owner';
    if (!isUnseen && !(error instanceof Refused)) return this.fail(failed, error);
    failed?.reject(new Refused());
    this.queue.refuseAll();
  }

  private fail(failed: QueuedMessage<Message> | undefined, error: unknown): void {
    const { shard, type } = this.home;
    if (failed) type.replays.keep(shard.handlers.shard, this.key, failed.envelope, error);
    failed?.reject(error);
  }

  /** Stores the time of a failed alarm's next try, so that the next owner keeps to it too. */
  private async postpone({ attempt, outcome, resolve, reject }: QueuedPostponement): Promise<void> {
    const { storage, type } = this.home;
    await storage
      .changeAlarms(this.key, (alarms) =>
        afterAttempt(alarms, attempt, outcome, type.alarms.now(), Math.random()),
      )
      .then(() => resolve('null'), reject);
    this.step({ type: 'done' });
  }

  private async stop(reason: StopReason): Promise<void> {
    const { activation } = this;
    const { shard, type, remembered } = this.home;
    const context = this.beginHook(shard.unasked);
    type.residents.noteStopped(this);
    try {
      if (activation)
        await shard.within(type.timeoutMs, activation.stop(reason, context), { isStopping: true });
    } catch (error) {
      activation?.abandon();
      shard.hosting.onError(error);
    }
    context.end();
    await paced(() => activation?.leave(reason));
    this.activation = undefined;
    this.running = undefined;
    this.step({
      type: 'stopped',
      restart: remembered && (activation?.isRemembered ? 'certain' : 'ifRemembered'),
    });
  }

  private beginHook(callers: Chain, link?: string): HookRun {
    const { shard, type } = this.home;
    const entity = { type: type.definition.type, shard: shard.handlers.shard, key: this.key };
    this.running = new HookRun(entity, callers, link);
    return this.running;
  }

  /** An earlier run of this entity has ended, so neither it nor its callers wait for the message. */
  private withoutEarlierRuns(callers: Chain): Chain {
    return callers.length > 0 && this.running
      ? callers.slice(callers.indexOf(this.running.link) + 1)
      : callers;
  }
}

/** Abandoned work cannot be stopped from outside. It stops itself here, before it can touch the entity's next activation. */
function checkRunning(context: CallContext): void {
  if (!context.isRunning) throw new Refused();
}
