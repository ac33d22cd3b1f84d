const SLOTS = 256;

/**
 * A map for items whose ids count up, and most of which soon leave. A Map that changes this often keeps its old hash
 * tables alive, and their items with them, until a full garbage collection. So recent items sit in a fixed array, and
 * an item moves to a Map only when a newer one needs its slot.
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
