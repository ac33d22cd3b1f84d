import { messageOf } from '../../core/errors.js';
import { ShardSetError } from '../error.js';
import type { RowTable, ShardWrite } from './definition.js';
import type { ShardLife } from './life.js';

/** While these are under way the next batch grows, so the busier a pod is, the less each change costs. */
const CONCURRENT_WRITES = 2;

/** Commits the due batches of all this pod's shards together, each under its own fence. */
export class Committer {
  /** By shard. A life that is replaced here has failed, and has nothing left to write. */
  private readonly due = new Map<number, ShardLife>();
  private writing = 0;
  private isScheduled = false;

  constructor(readonly table: RowTable) {}

  add(life: ShardLife): void {
    this.due.set(life.shard, life);
    this.schedule();
  }

  private schedule(): void {
    if (this.isScheduled || this.due.size === 0 || this.writing >= CONCURRENT_WRITES) return;
    this.isScheduled = true;
    // Calls that arrive together go in one batch.
    setImmediate(() => {
      this.isScheduled = false;
      void this.write();
    });
  }

  private async write(): Promise<void> {
    const writes: (ShardWrite & { life: ShardLife })[] = [];
    for (const life of this.due.values()) {
      try {
        if (!life.failure) writes.push({ life, claim: life.claim, changes: life.take() });
      } catch (cause) {
        life.settle(new ShardSetError('entity_failed', `a row is not JSON: ${messageOf(cause)}`, { cause }));
      }
    }
    this.due.clear();
    if (writes.length === 0) return;
    this.writing++;
    try {
      const held = await this.table.write(writes);
      for (const { life } of writes)
        life.settle(
          held.has(life.shard)
            ? undefined
            : new ShardSetError('not_owner', `shard ${life.shard} has been claimed again`),
        );
    } catch (cause) {
      const reason = messageOf((cause as Error).cause ?? cause);
      for (const { life } of writes)
        life.settle(new ShardSetError('outcome_unknown', `the commit is in doubt: ${reason}`, { cause }));
    }
    this.writing--;
    this.schedule();
  }
}
