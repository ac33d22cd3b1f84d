interface Link<T> {
  item: T;
  next: Link<T> | undefined;
}

/** A queue that may grow long. `shift` on a large array copies the rest of it. */
export class Fifo<T> {
  private first: Link<T> | undefined;
  private last: Link<T> | undefined;

  get isEmpty(): boolean {
    return this.first === undefined;
  }

  push(item: T): void {
    const link = { item, next: undefined };
    if (this.last) this.last.next = link;
    else this.first = link;
    this.last = link;
  }

  shift(): T | undefined {
    const { first } = this;
    this.first = first?.next;
    if (!this.first) this.last = undefined;
    return first?.item;
  }
}
