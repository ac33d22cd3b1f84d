import { MAX_MAILBOX_MESSAGES, MAX_MESSAGE_WAIT_MS, MAX_UNSENT_MESSAGES } from '../../core/limits.js';
import { checkDepth, isOutermost, NO_CHAIN } from '../../core/routing/chain.js';
import { ShardSetError } from '../error.js';
import type { Hosting } from '../host/hosting.js';
import { errorOf, failureOf, Refused, repeatOf, replyOf, route } from '../host/wire.js';
import { Batch } from './batch-client.js';
import { MAX_BATCH_MESSAGES, type DeliverUnrouted } from './batch-server.js';
import { Outgoing, type OutgoingOptions } from './outgoing.js';

const SWEEP_EVERY_MS = 1000;

/** One sender's messages for one entity. Those that go together are settled before any other leaves. */
interface KeyQueue {
  id: string;
  waiting: Outgoing[];
  /** The messages that left last, in order, and how many of them have no outcome yet. */
  sent: Outgoing[];
  unsettled: number;
  /** The first was refused where we sent it, so the sidecar is to find its owner. */
  mustRoute: boolean;
  progressAtMs: number;
}

export interface SenderOptions<Message> {
  hosting: Hosting;
  path: string;
  direct: boolean;
  isLocal: (key: string) => boolean;
  deliver: DeliverUnrouted<Message>;
}

/**
 * Gets the messages of one type to their entities, in the order of asking, each by the shortest way that is open:
 * within this process, in a batch for its pod, or routed by itself.
 */
export class Sender<Message> {
  private asked: Outgoing[] = [];
  private readonly queues = new Map<string, KeyQueue>();
  /** The queues that have a message to send, and none under way. */
  private ready: KeyQueue[] = [];
  private isScheduled = false;
  private sweeper: NodeJS.Timeout | undefined;
  private unsent = 0;

  constructor(private readonly options: SenderOptions<Message>) {}

  ask(key: string, json: string, options: OutgoingOptions): Promise<unknown> {
    return new Promise((resolve, reject) => {
      options.signal?.throwIfAborted();
      if (this.unsent >= MAX_UNSENT_MESSAGES)
        throw new ShardSetError('overloaded', `${MAX_UNSENT_MESSAGES} messages are waiting to be sent`);
      this.unsent++;
      this.asked.push(new Outgoing(key, json, options, resolve, reject));
      this.schedule();
    });
  }

  /** A turn later, so that messages gather, and callers of local entities let the sidecar's heartbeats be read. */
  private schedule(): void {
    if (!this.isScheduled) setImmediate(() => this.flush());
    this.isScheduled = true;
  }

  private flush(): void {
    const { asked } = this;
    this.asked = [];
    for (const message of asked) this.enqueue(message);
    const reading = this.options.hosting.owners.refresh();
    if (reading) return void reading.then(() => this.flush());
    this.isScheduled = false;
    const batches = new Map<string, Batch>();
    for (const queue of this.ready.splice(0)) this.dispatch(queue, batches);
    for (const batch of batches.values()) void batch.send();
  }

  /** Each run of a handler is a sender of its own, or it could stand behind a message that is waiting for it. */
  private enqueue(message: Outgoing): void {
    // A handler that has ended by now did not wait for the message, and passes on no chain.
    const chain = (message.chain = message.context?.chain ?? NO_CHAIN);
    try {
      checkDepth(chain);
    } catch (error) {
      this.unsent--;
      return message.onFailure(errorOf(failureOf(error)));
    }
    const id = `${chain.at(-1) ?? ''} ${message.key}`;
    const known = this.queues.get(id);
    if (known) return void known.waiting.push(message);
    const queue = {
      id,
      waiting: [message],
      sent: [],
      unsettled: 0,
      mustRoute: false,
      progressAtMs: message.askedAtMs,
    };
    this.queues.set(id, queue);
    this.ready.push(queue);
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_EVERY_MS).unref();
  }

  private dispatch(queue: KeyQueue, batches: Map<string, Batch>): void {
    this.drop(queue, ({ isSettled }) => isSettled);
    const [first] = queue.waiting;
    if (!first) return void this.queues.delete(queue.id);
    const unrouted = queue.mustRoute ? 0 : this.sendUnrouted(queue.waiting, first, batches);
    queue.sent = queue.waiting.splice(0, unrouted || 1);
    queue.unsettled = queue.sent.length;
    this.unsent -= queue.sent.length;
    const onTried = (): void => this.onTried(queue);
    for (const message of queue.sent) message.onTried = onTried;
    if (unrouted === 0) void this.route(first, queue);
  }

  /** Sends the first few on their way, and returns how many. None gets its outcome before this has returned. */
  private sendUnrouted(waiting: Outgoing[], { key, chain }: Outgoing, batches: Map<string, Batch>): number {
    const { hosting, direct, path, isLocal } = this.options;
    const { owners } = hosting;
    // In an ordered set, a key's calls take turns in the sidecar, and that includes those that are no messages.
    const isSerialized = owners.isOrdered && isOutermost(chain);
    if (!direct && (isSerialized || !owners.allowsUnrouted)) return 0;
    const sendWhile = (send: (message: Outgoing) => boolean): number => {
      let count = 0;
      for (const message of waiting) {
        if (count === MAX_BATCH_MESSAGES || !message.isWellFormed || !send(message)) break;
        count++;
      }
      return count;
    };
    if (isLocal(key)) return sendWhile((message) => this.deliverLocally(message));
    const pod = owners.podOf(key);
    if (pod === undefined) return 0;
    const open = batches.get(pod);
    const added = open ? sendWhile((message) => open.add(message)) : 0;
    if (added > 0) return added;
    const batch = new Batch(hosting, path, pod);
    const count = sendWhile((message) => batch.add(message));
    if (count === 0) return 0;
    void open?.send();
    batches.set(pod, batch);
    return count;
  }

  /** Through JSON, so that neither side can tell a local message from a routed one. */
  private deliverLocally(message: Outgoing): boolean {
    const { key, json, idempotencyKey, chain: callers } = message;
    const envelope = {
      message: JSON.parse(json) as Message,
      repeat: repeatOf(idempotencyKey, json),
      callers,
    };
    const reply = this.options.deliver(key, envelope, () => message.isSettled);
    reply?.then(
      (replyJson) => message.onReply(JSON.parse(replyJson)),
      (error: unknown) => message.onFailure(error instanceof Refused ? error : errorOf(failureOf(error))),
    );
    return reply !== undefined;
  }

  private async route(message: Outgoing, queue: KeyQueue): Promise<void> {
    const { hosting, path } = this.options;
    const sentAtMs = performance.now();
    try {
      message.onReply(replyOf(await route(hosting.http, path, message), path));
    } catch (error) {
      // Those behind it have waited for an owner just as long.
      if (error instanceof ShardSetError && error.code === 'no_owner')
        this.drop(queue, ({ askedAtMs }) => askedAtMs <= sentAtMs, error);
      message.onFailure(error);
    }
  }

  private onTried(queue: KeyQueue): void {
    queue.progressAtMs = performance.now();
    if (--queue.unsettled > 0) return;
    const refused = queue.sent.filter(({ isSettled }) => !isSettled);
    queue.mustRoute = refused.length > 0;
    queue.waiting.unshift(...refused);
    this.unsent += refused.length;
    if (queue.waiting.length === 0) return void this.queues.delete(queue.id);
    this.ready.push(queue);
    this.schedule();
  }

  /** A burst may be any size while its entity keeps up. One that does not gets the limits of its mailbox. */
  private sweep(): void {
    const nowMs = performance.now();
    for (const queue of this.queues.values()) {
      if (queue.waiting.length === 0) continue;
      const isStalled = nowMs - queue.progressAtMs > SWEEP_EVERY_MS;
      const room = isStalled ? MAX_MAILBOX_MESSAGES + 1 - queue.unsettled : Infinity;
      this.drop(
        queue,
        ({ askedAtMs }, index) => index >= room || nowMs - askedAtMs > MAX_MESSAGE_WAIT_MS,
        new ShardSetError('overloaded', 'earlier messages for this entity have not ended'),
      );
    }
    if (this.queues.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }

  private drop(
    queue: KeyQueue,
    isDropped: (message: Outgoing, index: number) => boolean,
    error?: Error,
  ): void {
    if (!queue.waiting.some(isDropped)) return;
    queue.waiting = queue.waiting.filter((message, index) => {
      if (!isDropped(message, index)) return true;
      this.unsent--;
      if (error) message.onFailure(error);
      return false;
    });
  }
}
