/** An item's place in a Bag. */
export class Slot<T> {
  constructor(
    readonly item: T,
    private readonly slots: Slot<T>[],
    private index: number,
  ) {}

  /** Takes the item out. Another call does nothing. */
  leave(): void {
    const { slots } = this;
    const last = slots[this.index] === this ? slots.pop() : undefined;
    if (last && last !== this) slots[(last.index = this.index)] = last;
  }
}

/** For members that come and go with each call. A Set would keep making tables that outlive the young heap. */
export class Bag<T> {
  private readonly slots: Slot<T>[] = [];

  get size(): number {
    return this.slots.length;
  }

  /** A copy, so members may leave during a walk. */
  get items(): T[] {
    return this.slots.map(({ item }) => item);
  }

  /** Returns the function that takes it out again. */
  add(item: T): () => void {
    const slot = this.place(item);
    return slot.leave.bind(slot);
  }

  /** The same with no function to keep, for items that are many and stay long. */
  place(item: T): Slot<T> {
    const slot = new Slot(item, this.slots, this.slots.length);
    this.slots.push(slot);
    return slot;
  }
}
