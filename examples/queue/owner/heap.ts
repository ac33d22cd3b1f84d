interface Entry<T> {
  item: T;
  rank: number;
  index: number;
}

/** A min-heap from which any item can be removed. Items of equal rank come in the order of their sequences. */
export class Heap<T extends { sequence: number }> {
  private readonly entries: Entry<T>[] = [];
  private readonly byItem = new Map<T, Entry<T>>();

  get size(): number {
    return this.entries.length;
  }

  get first(): T | undefined {
    return this.entries[0]?.item;
  }

  get firstRank(): number {
    return this.entries[0]?.rank ?? Infinity;
  }

  has(item: T): boolean {
    return this.byItem.has(item);
  }

  /** In no order. */
  items(): Iterable<T> {
    return this.byItem.keys();
  }

  /** Adds the item, or gives it a new rank. */
  set(item: T, rank: number): void {
    const entry = this.byItem.get(item) ?? { item, rank, index: this.entries.length };
    entry.rank = rank;
    this.byItem.set(item, entry);
    this.settle(entry, entry.index);
  }

  delete(item: T): void {
    const entry = this.byItem.get(item);
    if (!entry) return;
    this.byItem.delete(item);
    const last = this.entries.pop();
    if (last && last !== entry) this.settle(last, entry.index);
  }

  clear(): void {
    this.entries.length = 0;
    this.byItem.clear();
  }

  /** Puts the entry where it belongs, starting from the hole at `index`. */
  private settle(entry: Entry<T>, index: number): void {
    const { entries } = this;
    const precedes = (a: Entry<T> | undefined, b: Entry<T> | undefined): boolean =>
      !!a && !!b && (a.rank - b.rank || a.item.sequence - b.item.sequence) < 0;
    for (;;) {
      const parent = index > 0 ? entries[(index - 1) >> 1] : undefined;
      const [left, right] = [entries[2 * index + 1], entries[2 * index + 2]];
      const child = precedes(right, left) ? right : left;
      let displaced: Entry<T> | undefined;
      if (precedes(entry, parent)) displaced = parent;
      else if (precedes(child, entry)) displaced = child;
      if (!displaced) break;
      const hole = displaced.index;
      entries[index] = displaced;
      displaced.index = index;
      entries[hole] = entry;
      index = hole;
    }
    entries[index] = entry;
    entry.index = index;
  }
}
