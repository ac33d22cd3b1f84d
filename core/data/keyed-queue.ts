/** First in, first out, with at most one item for each key. */
export class KeyedQueue<K, V> {
  private readonly items = new Map<K, V>();
  /** Kept, because a new iterator would step over every item that was taken since the Map last shrank. */
  private cursor: Iterator<[K, V], undefined> | undefined;
  private deletionsSinceReset = 0;

  get size(): number {
    return this.items.size;
  }

  values(): Iterable<V> {
    return this.items.values();
  }

  /** It takes the place of the key's earlier item. */
  set(key: K, item: V): void {
    this.items.set(key, item);
  }

  delete(key: K): void {
    this.items.delete(key);
    if (++this.deletionsSinceReset <= this.items.size) return;
    // A cursor that stands still keeps every table that the Map has had since.
    this.cursor = undefined;
    this.deletionsSinceReset = 0;
  }

  shift(): V | undefined {
    if (this.items.size === 0) return undefined;
    const { value } = (this.cursor ??= this.items.entries()).next();
    if (value) this.delete(value[0]);
    return value?.[1];
  }
}
