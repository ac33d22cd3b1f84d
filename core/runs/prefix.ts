/** Items begin in order and finish in any. This finds the last one before which nothing is unfinished. */
export class FinishedPrefix<Item> {
  private readonly open = new Map<number, { item: Item; isFinished: boolean }>();
  private begun = 0;

  /** Items that have begun, and are not part of the prefix yet. */
  get size(): number {
    return this.open.size;
  }

  /** The returned function finishes the item, and returns the prefix's new end if it has grown. */
  begin(item: Item): () => Item | undefined {
    const entry = { item, isFinished: false };
    this.open.set(this.begun++, entry);
    return () => {
      entry.isFinished = true;
      let last: Item | undefined;
      for (const [index, each] of this.open) {
        if (!each.isFinished) break;
        this.open.delete(index);
        last = each.item;
      }
      return last;
    };
  }
}
