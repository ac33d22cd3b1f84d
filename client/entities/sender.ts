import { Fifo } from '../../core/data/fifo.js';
import { MAX_MAILBOX_MESSAGES, MAX_MESSAGE_WAIT_MS, MAX_UNSENT_MESSAGES } from '../../core/limits.js';
import { checkDepth, isOutermost, NO_CHAIN } from '../../core/routing/chain.js';
import { outsideCalls } from '../../runtime/outside-calls.js';
import { backOff } from '../../runtime/retry.js';
import { ShardSetError } from '../error.js';
import type { Hosting } from '../host/hosting.js';
import { errorOf, failureOf, Refused, repeatOf, replyOf, route } from '../host/wire.js';
import { forEachPaced, Slice } from '../pace.js';
import { Batch } from './batch-client.js';
import { MAX_BATCH_MESSAGES, type DeliverUnrouted } from './batch-server.js';
import { Outgoing, type OutgoingOptions } from './outgoing.js';
import { MAX_HELD_UP_MS, SendOrder } from './send-order.js';

const SWEEP_EVERY_MS = 1000;
const MAX_RETRY_DELAY_MS = 1000;

/**
 * The messages for one entity from one run of a handler, or from the rest of the process. Those that go together are
 * settled before any other leaves.
 */
interface KeyQueue {
  id: string;
  waiting: Outgoing[];
  /** The messages that left last, in order, and how many of them have no outcome yet. */
  sent: Outgoing[];
  unsettled: number;
  /** The first was refused where we sent it, so the sidecar is to find its owner. */
  mustRoute: boolean;
  progressAtMs: number;
  /** Set while the first waits for a message in another queue. */
  heldUp: NodeJS.Timeout | undefined;
}

interface SenderOptions<Message> {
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
  private readonly asked = new Fifo<Outgoing>();
  private readonly queues = new Map<string, KeyQueue>();
  /** The queues that have a message to send, and none under way. */
  private readonly ready = new Fifo<KeyQueue>();
  private readonly order = new SendOrder<KeyQueue>((queue) => this.resumeIfFree(queue));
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
    if (!this.isScheduled) outsideCalls(() => setImmediate(() => this.flush()));
    this.isScheduled = true;
  }

  /** Each part has a slice of its own, so that a long burst starts to leave before all of it is queued. */
  private flush(): void {
    const { asked, ready } = this;
    let slice = new Slice();
    while (!slice.isOver) {
      const message = asked.shift();
      if (!message) break;
      this.enqueue(message);
    }
    const reading = this.options.hosting.owners.refresh();
    if (reading) return void reading.then(() => this.flush());
    const batches = new Map<string, Batch>();
    slice = new Slice();
    while (!slice.isOver) {
      const queue = ready.shift();
      if (!queue) break;
      this.dispatch(queue, batches);
    }
    for (const batch of batches.values()) void batch.send();
    this.isScheduled = false;
    if (!asked.isEmpty || !ready.isEmpty) this.schedule();
  }

  private enqueue(message: Outgoing): void {
    // A handler that has ended by now did not wait for the message, and passes on no chain.
    const chain = message.options.context?.chain ?? NO_CHAIN;
    message.chain = chain;
    try {
      checkDepth(chain);
    } catch (error) {
      this.unsent--;
      return message.fail(errorOf(failureOf(error)));
    }
    const id = `${chain.at(-1) ?? ''} ${message.key}`;
    const queue = this.queues.get(id) ?? this.addQueue(id, message.askedAtMs);
    queue.waiting.push(message);
    if (!message.isSettled) this.order.add(message, queue);
  }

  private addQueue(id: string, progressAtMs: number): KeyQueue {
    const queue = {
      id,
      waiting: [],
      sent: [],
      unsettled: 0,
      mustRoute: false,
      progressAtMs,
      heldUp: undefined,
    };
    this.queues.set(id, queue);
    this.ready.push(queue);
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_EVERY_MS).unref();
    return queue;
  }

  private dispatch(queue: KeyQueue, batches: Map<string, Batch>): void {
    this.drop(queue, ({ isSettled }) => isSettled);
    const [first] = queue.waiting;
    if (!first) return void this.queues.delete(queue.id);
    if (this.order.mustWait(first)) {
      queue.heldUp = setTimeout(() => this.onHeldUpLong(queue), MAX_HELD_UP_MS).unref();
      return;
    }
    const unrouted = queue.mustRoute ? 0 : this.sendUnrouted(queue.waiting, first, batches);
    queue.sent = queue.waiting.splice(0, unrouted || 1);
    queue.unsettled = queue.sent.length;
    this.unsent -= queue.sent.length;
    const onTried = (): void => this.onTried(queue);
    for (const message of queue.sent) message.onTried = onTried;
    if (unrouted === 0) void first.scope.runInAsyncScope(() => this.route(first, queue));
  }

  private resumeIfFree(queue: KeyQueue): void {
    const [first] = queue.waiting;
    if (queue.heldUp && !(first && this.order.mustWait(first))) this.resume(queue);
  }

  private onHeldUpLong(queue: KeyQueue): void {
    if (queue.waiting[0]) this.order.goAheadIfStuck(queue.waiting[0]);
    this.resume(queue);
  }

  private resume(queue: KeyQueue): void {
    clearTimeout(queue.heldUp);
    queue.heldUp = undefined;
    this.ready.push(queue);
    this.schedule();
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
        if (!message.isWellFormed || this.order.isHeldUp(message) || !send(message)) break;
        count++;
        // Those behind a message that may be tried again would be handled before its next try.
        if (count === MAX_BATCH_MESSAGES || message.mayRetry) break;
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
    const { key, json, idempotencyKey, chain: callers, scope, trace } = message;
    const envelope = {
      message: JSON.parse(json) as Message,
      repeat: repeatOf(idempotencyKey, json),
      callers,
      scope,
      trace,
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
        this.drop(queue, ({ askedAtMs, mayRetry }) => askedAtMs <= sentAtMs && !mayRetry, error);
      message.onFailure(error);
    }
  }

  private onTried(queue: KeyQueue): void {
    queue.progressAtMs = performance.now();
    queue.unsettled--;
    if (queue.unsettled > 0) return;
    const refused = queue.sent.filter(({ isSettled }) => !isSettled);
    queue.sent = [];
    queue.mustRoute = refused.length > 0;
    queue.waiting.unshift(...refused);
    this.unsent += refused.length;
    if (queue.waiting.length === 0) return void this.queues.delete(queue.id);
    const failures = refused[0]?.failures ?? 0;
    if (failures === 0) this.resume(queue);
    else void backOff(failures, MAX_RETRY_DELAY_MS).then(() => this.resume(queue));
  }

  /** Fails the messages that have waited too long. A queue that has stalled is also cut to the size of a mailbox. */
  private sweep(): void {
    const nowMs = performance.now();
    const overloaded = new ShardSetError('overloaded', 'earlier messages for this entity have not ended');
    for (const queue of this.queues.values()) {
      if (queue.waiting.length === 0) continue;
      const isStalled = nowMs - queue.progressAtMs > SWEEP_EVERY_MS;
      const room = isStalled ? MAX_MAILBOX_MESSAGES + 1 - queue.unsettled : Infinity;
      this.drop(
        queue,
        ({ askedAtMs, mayRetry }, index) =>
          (index >= room && !mayRetry) || nowMs - askedAtMs > MAX_MESSAGE_WAIT_MS,
        overloaded,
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
    const kept: Outgoing[] = [];
    const dropped: Outgoing[] = [];
    for (const [index, message] of queue.waiting.entries()) {
      if (isDropped(message, index)) dropped.push(message);
      else kept.push(message);
    }
    queue.waiting = kept;
    this.unsent -= dropped.length;
    if (error) void forEachPaced(dropped, (message) => message.fail(error));
  }
}
