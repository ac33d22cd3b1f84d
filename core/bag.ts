/** For members that come and go with each call. A Set would keep making tables that outlive the young heap. */
export class Bag<T> {
  private readonly slots: { item: T; index: number }[] = [];

  get size(): number {
    return this.slots.length;
  }

  /** A copy, so members may leave during a walk. */
  get items(): T[] {
    return this.slots.map(({ item }) => item);
  }

  /** Returns the function that takes it out again. */
  add(item: T): () => void {
    const slot = { item, index: this.slots.length };
    this.slots.push(slot);
    return () => {
      const last = this.slots[slot.index] === slot ? this.slots.pop() : undefined;
      if (last && last !== slot) this.slots[(last.index = slot.index)] = last;
    };
  }
}
