/** While one group is committing the next grows, but for no longer than this if there is room for both. */
const MAX_GATHERING_MS = 10;

export interface GroupCommitOptions<Write> {
  /** Tells each write of its outcome, and never rejects. */
  commit(group: Write[]): Promise<void>;
  maxGroupsAtOnce: number;
  /** Without it, a group takes every write that is waiting. A write over `length` goes alone. */
  limit?: { writes: number; length: number; lengthOf(write: Write): number };
  /** Lets the caller put off the start of a group, so that work which is queued can still join it. */
  whenReady?(start: () => void): void;
}

/** Gathers writes into groups that commit together. The busier a pod is, the less each write costs. */
export class GroupCommit<Write> {
  private readonly pending: Write[] = [];
  private groups = 0;
  private isScheduled = false;
  private gathering: NodeJS.Timeout | undefined;

  constructor(private readonly options: GroupCommitOptions<Write>) {}

  add(write: Write): void {
    this.pending.push(write);
    this.schedule();
  }

  private schedule(): void {
    const { options, pending } = this;
    if (this.isScheduled || pending.length === 0 || this.groups >= options.maxGroupsAtOnce) return;
    if (this.groups > 0 && pending.length < (options.limit?.writes ?? Infinity)) {
      this.gathering ??= setTimeout(() => this.start(), MAX_GATHERING_MS);
      return;
    }
    clearTimeout(this.gathering);
    this.isScheduled = true;
    // A turn later, so that writes which are made together go together.
    setImmediate(() => {
      if (options.whenReady) options.whenReady(() => this.start());
      else this.start();
    });
  }

  private start(): void {
    this.isScheduled = false;
    this.gathering = undefined;
    this.groups++;
    void this.options.commit(this.pending.splice(0, this.nextGroupSize())).then(() => {
      this.groups--;
      this.schedule();
    });
    this.schedule();
  }

  private nextGroupSize(): number {
    const { limit } = this.options;
    if (!limit) return this.pending.length;
    let length = 0;
    for (const [index, write] of this.pending.entries()) {
      length += limit.lengthOf(write);
      if (index === limit.writes || (length > limit.length && index > 0)) return index;
    }
    return this.pending.length;
  }
}
