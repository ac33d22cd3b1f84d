import type { AsyncResource } from 'node:async_hooks';
import type { AlarmAttempt } from '../../core/alarms/alarms.js';
import { MAX_MAILBOX_MESSAGES, MAX_MESSAGE_WAIT_MS } from '../../core/limits.js';
import { outsideCalls } from '../../runtime/outside-calls.js';
import { sleep } from '../../runtime/waiting.js';
import { newId, type CallContext } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { waitsFor } from '../host/probes.js';
import { Refused, type Envelope } from '../host/wire.js';

const FIRST_PROBE_MS = 50;
const MAX_PROBE_DELAY_MS = 500;

interface Settled {
  resolve: (json: string) => void;
  reject: (error: unknown) => void;
}

interface QueuedAsk<Message> extends Settled {
  kind: 'ask';
  envelope: Envelope<Message>;
  scope: AsyncResource;
  queuedAtMs: number;
  /** A message whose caller has left is dropped unread. */
  hasHungUp: () => boolean;
}

interface QueuedTell<Message> extends Settled {
  kind: 'tell';
  envelope: Envelope<Message>;
  scope: AsyncResource;
  /** The run of the hook that made it, until that hook's changes have committed. */
  toldIn: CallContext | undefined;
}

/** Stands for whichever alarm is due when its turn comes. */
export interface QueuedAlarm extends Settled {
  kind: 'alarm';
  onLoaded(): void;
  /** Set once its turn has found one. */
  attempt?: AlarmAttempt;
}

/** Takes a failed alarm's place, at the front. */
export interface QueuedPostponement extends Settled {
  kind: 'postponement';
  attempt: AlarmAttempt;
  outcome: 'failed' | 'gaveWay';
}

export type QueuedMessage<Message> = QueuedAsk<Message> | QueuedTell<Message>;
export type QueuedDelivery<Message> = QueuedMessage<Message> | QueuedAlarm;
export type Queued<Message> = QueuedDelivery<Message> | QueuedPostponement;

const cycle = (): Error =>
  new ShardSetError('call_cycle', 'the entity is waiting for the call that sent this message');

/** What waits for one entity, in order. It fails the messages that the entity is itself waiting for. */
export class MessageQueue<Message> {
  private items: Queued<Message>[] = [];
  private isProbing = false;

  /** `entity.running` is the hook that runs now, or that ran last. */
  constructor(private readonly entity: { readonly running: CallContext | undefined }) {}

  get first(): Queued<Message> | undefined {
    return this.items[0];
  }

  get isAwaited(): boolean {
    return this.items.some(({ kind }) => kind !== 'tell');
  }

  get hasAsk(): boolean {
    return this.items.some(({ kind }) => kind === 'ask');
  }

  addMessage(queued: QueuedMessage<Message>, isBusy: boolean): void {
    const { callers } = queued.envelope;
    const { running } = this.entity;
    if (callers.length > 0 && running?.isRunning && callers.includes(running.link)) throw cycle();
    if (this.items.length >= MAX_MAILBOX_MESSAGES)
      throw new ShardSetError('overloaded', `${MAX_MAILBOX_MESSAGES} messages are waiting`);
    this.items.push(queued);
    if (isBusy && callers.length > 0 && !this.isProbing) void outsideCalls(() => this.probe());
  }

  /** A key has at most one alarm queued, so even a full queue takes it. */
  addAlarm(queued: QueuedAlarm): void {
    this.items.push(queued);
  }

  addPostponement(queued: QueuedPostponement): void {
    this.items.unshift(queued);
  }

  shift(): Queued<Message> | undefined {
    return this.items.shift();
  }

  /** Settles those at the front that are not to be handled. `replay` finds the outcome of a message's first try. */
  skip(isClosing: boolean, replay: (envelope: Envelope<Message>) => string | Error | undefined): void {
    for (let first = this.first; first; first = this.first) {
      // An alarm can wait for the next owner.
      const isUnwanted = first.kind === 'alarm' && isClosing;
      const outcome = first.kind === 'ask' ? (whyUnread(first) ?? replay(first.envelope)) : undefined;
      if (typeof outcome === 'string') first.resolve(outcome);
      else if (outcome || isUnwanted) first.reject(outcome ?? new Refused());
      else return;
      this.items.shift();
    }
  }

  /** Their senders route them again. All go at once, so that none overtakes another. */
  refuseAll(): void {
    if (this.items.length === 0) return;
    const refused = new Refused();
    for (const { reject } of this.items.splice(0)) reject(refused);
  }

  /** The hook's changes have committed, so nothing takes back what it has told. */
  confirmTells(hook: CallContext): void {
    for (const queued of this.items)
      if (queued.kind === 'tell' && queued.toldIn === hook) queued.toldIn = undefined;
  }

  /** What a hook set in motion is undone with its changes. */
  takeBackTells(hook: CallContext): void {
    this.fail(
      (queued) => queued.kind === 'tell' && queued.toldIn === hook,
      () => new Refused(),
    );
  }

  private fail(isFailed: (queued: Queued<Message>) => boolean, error: () => Error): void {
    const failed = this.items.filter(isFailed);
    this.items = this.items.filter((queued) => !isFailed(queued));
    for (const queued of failed) queued.reject(error());
  }

  /** Runs for as long as a nested message is waiting. */
  private async probe(): Promise<void> {
    this.isProbing = true;
    for (let delayMs = FIRST_PROBE_MS; ; delayMs = Math.min(2 * delayMs, MAX_PROBE_DELAY_MS)) {
      await sleep(delayMs);
      const { running } = this.entity;
      const nested = new Map<Queued<Message>, readonly string[]>();
      for (const queued of this.items) {
        const isWaiting = queued.kind === 'tell' || (queued.kind === 'ask' && !queued.hasHungUp());
        if (isWaiting && queued.envelope.callers.length > 0) nested.set(queued, queued.envelope.callers);
      }
      if (nested.size === 0) break;
      if (!running?.isRunning) continue;
      const awaited = await waitsFor(running, [...nested.values()].flat(), newId());
      const isDeadlocked = (queued: Queued<Message>): boolean =>
        nested.get(queued)?.some((link) => awaited.includes(link)) === true;
      if (running.isRunning) this.fail(isDeadlocked, cycle);
    }
    this.isProbing = false;
  }
}

/** A repeat may be waiting for the outcome of an idempotent message, so that is handled though its caller has left. */
function whyUnread({ envelope, hasHungUp, queuedAtMs }: QueuedAsk<unknown>): Error | undefined {
  if (!envelope.repeat && hasHungUp()) return new Refused();
  if (performance.now() - queuedAtMs <= MAX_MESSAGE_WAIT_MS) return undefined;
  return new ShardSetError('overloaded', 'earlier messages for this entity have not ended');
}
