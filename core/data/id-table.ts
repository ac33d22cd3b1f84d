const SLOTS = 256;

/**
 * Items by ids that count up, most of which soon leave. A Map that changes this often keeps its old tables, and
 * so their items, alive into the old heap. Here only those that outlast many newer ones move to a Map.
 */
export class IdTable<T extends { readonly id: number }> {
  size = 0;
  private readonly recent = new Array<T | undefined>(SLOTS).fill(undefined);
  private readonly older = new Map<number, T>();

  /** A copy, so items may leave during a walk. */
  get items(): T[] {
    return [...this.older.values(), ...this.recent.filter((item) => item !== undefined)];
  }

  get(id: number): T | undefined {
    const item = this.recent[id % SLOTS];
    return item?.id === id ? item : this.older.get(id);
  }

  /** Its id must be new. */
  add(item: T): void {
    const earlier = this.recent[item.id % SLOTS];
    if (earlier) this.older.set(earlier.id, earlier);
    this.recent[item.id % SLOTS] = item;
    this.size++;
  }

  /** Returns whether it was there. */
  delete(id: number): boolean {
    if (this.recent[id % SLOTS]?.id === id) this.recent[id % SLOTS] = undefined;
    else if (!this.older.delete(id)) return false;
    this.size--;
    return true;
  }
}
