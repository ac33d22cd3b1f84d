/** A key, and when the first of its alarms is due. */
export interface DueAlarm {
  key: string;
  dueMs: number;
}

interface Entry extends DueAlarm {
  index: number;
}

/** One time for each key, earliest first. It is a binary heap whose entries know their place. */
export class TimerHeap {
  private readonly heap: Entry[] = [];
  private readonly entries = new Map<string, Entry>();

  get size(): number {
    return this.heap.length;
  }

  get first(): Readonly<DueAlarm> | undefined {
    return this.heap[0];
  }

  dueMsOf(key: string): number | undefined {
    return this.entries.get(key)?.dueMs;
  }

  set(key: string, dueMs: number): void {
    let entry = this.entries.get(key);
    if (!entry) {
      entry = { key, dueMs, index: this.heap.length };
      this.entries.set(key, entry);
      this.heap.push(entry);
    }
    entry.dueMs = dueMs;
    this.settle(entry);
  }

  delete(key: string): void {
    const entry = this.entries.get(key);
    if (!entry) return;
    this.entries.delete(key);
    const last = this.heap.pop();
    if (!last || last === entry) return;
    this.place(last, entry.index);
    this.settle(last);
  }

  /** Keeps only the earliest. */
  trim(size: number): void {
    // A sorted list is a heap.
    this.heap.sort((a, b) => a.dueMs - b.dueMs);
    for (const { key } of this.heap.splice(size)) this.entries.delete(key);
    for (const [index, entry] of this.heap.entries()) entry.index = index;
  }

  /** Swaps the entry with its parent or a child until the heap is in order. */
  private settle(entry: Entry): void {
    for (let other = this.outOfOrderWith(entry); other; other = this.outOfOrderWith(entry)) {
      const { index } = entry;
      this.place(entry, other.index);
      this.place(other, index);
    }
  }

  private outOfOrderWith({ index, dueMs }: Entry): Entry | undefined {
    const { heap } = this;
    const [parent, left, right] = [heap[(index - 1) >> 1], heap[2 * index + 1], heap[2 * index + 2]];
    if (parent && parent.dueMs > dueMs) return parent;
    const child = left && right && right.dueMs < left.dueMs ? right : left;
    return child && child.dueMs < dueMs ? child : undefined;
  }

  private place(entry: Entry, index: number): void {
    entry.index = index;
    this.heap[index] = entry;
  }
}
