import type { DurableShard } from 'shardset/client';
import type { Content, Delivery, Message } from '../model.js';
import { Heap } from './heap.js';
import type { DeliveryOrder } from './delivery-order.js';

/** Shared by a pod's partitions. Contents that do not fit are read back from the store when they are delivered. */
export interface CacheBudget {
  bytes: number;
}

const CACHED_OVERHEAD_BYTES = 200;
const costOf = ({ bytes }: Message): number => 2 * bytes + CACHED_OVERHEAD_BYTES;

/** A partition's messages and their indexes. Each is in one place: `order`, `hidden` or `moving`. */
export class Messages {
  readonly hidden = new Heap<Message>();
  readonly byAge = new Heap<Message>();
  /** In the order in which they are to leave. */
  readonly moving = new Set<Message>();
  /** Tasks that have never run, by their key. */
  readonly waitingByKey = new Map<string, Message>();
  /** How many came from another queue as dead letters. */
  deadLetters = 0;
  private readonly byId = new Map<string, Message>();
  private readonly contents = new Map<Message, Content>();

  constructor(
    private readonly shard: DurableShard,
    private readonly prefix: string,
    readonly order: DeliveryOrder,
    private readonly budget: CacheBudget,
  ) {}

  get size(): number {
    return this.byId.size;
  }

  get(id: string): Message | undefined {
    return this.byId.get(id);
  }

  /** For a message that is stored already. */
  index(message: Message): void {
    if (message.source !== undefined && !this.byId.has(message.id)) this.deadLetters++;
    this.byId.set(message.id, message);
    this.byAge.set(message, message.since);
    const key = message.task?.key;
    if (key === undefined || message.receives > 0 || message.move) this.forgetKey(message);
    // A task that was put back must not take the key from a later one, whose payload would then run last.
    else if (message.sequence >= (this.waitingByKey.get(key)?.sequence ?? 0))
      this.waitingByKey.set(key, message);
    if (message.move) this.moving.add(message);
    else this.moving.delete(message);

    const isHidden = !message.move && message.visibleAt > this.shard.now();
    if (isHidden) this.hidden.set(message, message.visibleAt);
    else this.hidden.delete(message);
    if (isHidden || message.move) this.order.hide(message);
    else this.order.show(message);
  }

  /** Call it after any change of a message, and with the content for a new one. */
  save(message: Message, content?: Content): void {
    this.shard.put(this.prefix + message.id, message, content);
    this.index(message);
    if (!content || this.budget.bytes < costOf(message)) return;
    this.budget.bytes -= costOf(message);
    this.contents.set(message, content);
  }

  replaceContent(message: Message, content: Content, bytes: number): void {
    this.uncache(message);
    message.bytes = bytes;
    this.save(message, content);
  }

  delete(message: Message): void {
    this.shard.delete(this.prefix + message.id);
    if (this.byId.delete(message.id) && message.source !== undefined) this.deadLetters--;
    this.byAge.delete(message);
    this.hidden.delete(message);
    this.moving.delete(message);
    this.order.remove(message);
    this.forgetKey(message);
    this.uncache(message);
  }

  /** Takes every message out of memory, and returns their ids. Their rows stay. */
  clear(): string[] {
    const ids = [...this.byId.keys()];
    for (const index of [this.byId, this.byAge, this.hidden, this.moving, this.order, this.waitingByKey])
      index.clear();
    this.deadLetters = 0;
    this.releaseCache();
    return ids;
  }

  releaseCache(): void {
    for (const message of this.contents.keys()) this.uncache(message);
  }

  /** Copies the messages as they are now. One that is deleted while its content is read is left out. */
  async withContents(messages: readonly Message[]): Promise<Delivery[]> {
    const copies = messages.map((message) => ({
      message: { ...message },
      content: this.contents.get(message),
    }));
    const missing = copies.filter(({ content }) => !content);
    if (missing.length > 0) {
      const read = await this.shard.payloads<Content>(missing.map(({ message }) => this.prefix + message.id));
      missing.forEach((copy, index) => (copy.content = read[index]));
    }
    return copies.filter((copy): copy is Delivery => copy.content !== undefined);
  }

  private forgetKey(message: Message): void {
    const key = message.task?.key;
    if (key !== undefined && this.waitingByKey.get(key) === message) this.waitingByKey.delete(key);
  }

  private uncache(message: Message): void {
    if (this.contents.delete(message)) this.budget.bytes += costOf(message);
  }
}
