export interface Wake {
  readonly key: string;
  readonly dueMs: number;
}

interface Entry {
  key: string;
  dueMs: number;
  index: number;
}

/** One time for each key, earliest first. It is a binary heap whose entries know their place. */
export class TimerHeap {
  private readonly heap: Entry[] = [];
  private readonly entries = new Map<string, Entry>();

  get size(): number {
    return this.heap.length;
  }

  get first(): Wake | undefined {
    return this.heap[0];
  }

  dueMsOf(key: string): number | undefined {
    return this.entries.get(key)?.dueMs;
  }

  set(key: string, dueMs: number): void {
    let entry = this.entries.get(key);
    if (!entry) {
      this.entries.set(key, (entry = { key, dueMs, index: this.heap.length }));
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
    this.heap[(last.index = entry.index)] = last;
    this.settle(last);
  }

  /** Keeps only the earliest. */
  trim(size: number): void {
    // A sorted list is a heap.
    this.heap.sort((a, b) => a.dueMs - b.dueMs);
    for (const { key } of this.heap.splice(size)) this.entries.delete(key);
    this.heap.forEach((entry, index) => (entry.index = index));
  }

  private settle(entry: Entry): void {
    const { heap } = this;
    for (;;) {
      const { index, dueMs } = entry;
      const [parent, left, right] = [heap[(index - 1) >> 1], heap[2 * index + 1], heap[2 * index + 2]];
      const child = left && right && right.dueMs < left.dueMs ? right : left;
      const other =
        parent && parent.dueMs > dueMs ? parent : child && child.dueMs < dueMs ? child : undefined;
      if (!other) return;
      heap[(entry.index = other.index)] = entry;
      heap[(other.index = index)] = other;
    }
  }
}
