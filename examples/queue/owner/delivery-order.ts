// Which of a partition's messages is delivered next.
import type { Message } from '../model.js';
import { Heap } from './heap.js';

/** Callers must add messages, by `show` or `hide`, in the order of their sequences. */
export interface DeliveryOrder {
  /** At least this many can be delivered now, and none if it is 0. */
  readonly size: number;
  show(message: Message): void;
  hide(message: Message): void;
  remove(message: Message): void;
  clear(): void;
  /** The messages that must be done with before this one. */
  predecessors(message: Message): Message[];
  /** The caller must hide, remove or show each of them before it asks again. */
  next(most: number): Message[];
}

/** For standard queues: tenants take turns of as many messages as their weight, lowest rank first. */
export class FairOrder implements DeliveryOrder {
  size = 0;
  /** The tenant whose turn it is comes first. */
  private readonly tenants = new Map<string | undefined, Heap<Message>>();

  /** The turn under way, which may span several calls. */
  private turn: { heap: Heap<Message>; taken: number } | undefined;

  constructor(
    private readonly ageingMs: () => number,
    private readonly weights: ReadonlyMap<string | undefined, number>,
  ) {}

  /** Each step of priority counts as `ageingMs` of waiting, so a low priority delays a task only for a bounded time. */
  show(message: Message): void {
    const heap = this.tenants.get(message.group) ?? new Heap<Message>();
    if (!heap.has(message)) this.size++;
    heap.set(message, message.since - (message.task?.priority ?? 0) * this.ageingMs());
    this.tenants.set(message.group, heap);
  }

  hide(message: Message): void {
    const heap = this.tenants.get(message.group);
    if (!heap?.has(message)) return;
    this.size--;
    heap.delete(message);
    if (heap.size === 0) this.tenants.delete(message.group);
  }

  remove(message: Message): void {
    this.hide(message);
  }

  clear(): void {
    this.tenants.clear();
    this.turn = undefined;
    this.size = 0;
  }

  predecessors(): Message[] {
    return [];
  }

  next(most: number): Message[] {
    const taken: Message[] = [];
    // A Map's iterator also visits the tenants that go to its back meanwhile.
    for (const [tenant, heap] of this.tenants) {
      if (this.turn?.heap !== heap) this.turn = { heap, taken: 0 };
      const weight = this.weights.get(tenant) ?? 1;
      while (heap.first && this.turn.taken < weight) {
        if (taken.length === most) return taken;
        this.turn.taken++;
        taken.push(heap.first);
        this.hide(heap.first);
      }
      this.turn = undefined;
      if (this.tenants.delete(tenant)) this.tenants.set(tenant, heap);
    }
    return taken;
  }
}

interface Group {
  /** In order, each with whether it is visible. */
  messages: Map<Message, boolean>;
  /** Those in flight or on their way out. While there are any, the group delivers nothing. */
  out: Set<Message>;
}

/** For FIFO queues: groups take turns, and each gives its messages in order to one consumer at a time. */
export class FifoOrder implements DeliveryOrder {
  private readonly groups = new Map<string | undefined, Group>();
  private readonly open = new Set<Group>();

  get size(): number {
    return this.open.size;
  }

  show(message: Message): void {
    this.update(message, true);
  }

  hide(message: Message): void {
    this.update(message, false);
  }

  remove(message: Message): void {
    this.update(message, undefined);
  }

  clear(): void {
    this.groups.clear();
    this.open.clear();
  }

  next(most: number): Message[] {
    const taken: Message[] = [];
    for (const { messages } of this.open) {
      for (const [message, isVisible] of messages) {
        if (!isVisible) break;
        taken.push(message);
        if (taken.length === most) return taken;
      }
    }
    return taken;
  }

  predecessors(message: Message): Message[] {
    const earlier: Message[] = [];
    for (const each of this.groups.get(message.group)?.messages.keys() ?? []) {
      if (each === message) break;
      earlier.push(each);
    }
    return earlier;
  }

  private update(message: Message, isVisible: boolean | undefined): void {
    const group = this.groups.get(message.group) ?? {
      messages: new Map<Message, boolean>(),
      out: new Set<Message>(),
    };
    const { messages, out } = group;
    if (isVisible === undefined) messages.delete(message);
    else messages.set(message, isVisible);
    if (isVisible === false && (message.receipt || message.move)) out.add(message);
    else out.delete(message);
    if (messages.size > 0) this.groups.set(message.group, group);
    else this.groups.delete(message.group);
    if (out.size === 0 && messages.values().next().value === true) this.open.add(group);
    else this.open.delete(group);
  }
}
