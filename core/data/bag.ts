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
    if (slots[this.index] !== this) return;
    // The last slot fills the gap.
    const last = slots.pop();
    if (!last || last === this) return;
    last.index = this.index;
    slots[this.index] = last;
  }
}

/**
 * An unordered collection for items that come and go with each call. A Set that changes so often keeps allocating hash
 * tables, which survive into V8's old heap.
 */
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

  /** Like `add`, but saves a function for each item, which matters when items are many and stay long. */
  place(item: T): Slot<T> {
    const slot = new Slot(item, this.slots, this.slots.length);
    this.slots.push(slot);
    return slot;
  }
}
