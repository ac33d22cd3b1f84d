import { messageOf } from '../../core/errors.js';
import type { RowTable, ShardWrite } from '../../store/interfaces.js';
import { ShardSetError } from '../error.js';
import type { Backlog } from '../pace.js';
import type { WriteBuffer } from './write-buffer.js';

/**
 * Commits the due batches of all this pod's shards together, each under its own fence. While one write is
 * under way the next grows, so the busier a pod is, the less each change costs.
 */
export class Committer {
  /** By shard. A buffer that is replaced here has failed, and has nothing left to write. */
  private readonly due = new Map<number, WriteBuffer>();
  private isBusy = false;

  constructor(
    readonly table: RowTable,
    private readonly calls: Backlog,
  ) {}

  add(buffer: WriteBuffer): void {
    this.due.set(buffer.shard, buffer);
    this.schedule();
  }

  private schedule(): void {
    if (this.isBusy || this.due.size === 0) return;
    this.isBusy = true;
    const write = async (): Promise<void> => {
      await this.write();
      this.isBusy = false;
      this.schedule();
    };
    // Calls that arrive together go in one batch, even if they take several turns.
    setImmediate(() => this.calls.add(() => void write()));
  }

  private async write(): Promise<void> {
    const writes: (ShardWrite & { buffer: WriteBuffer })[] = [];
    for (const buffer of this.due.values()) {
      try {
        if (!buffer.failure) writes.push({ buffer, claim: buffer.claim, changes: buffer.take() });
      } catch (cause) {
        buffer.settle(cause as Error);
      }
    }
    this.due.clear();
    if (writes.length === 0) return;
    try {
      const held = await this.table.write(writes);
      for (const { buffer } of writes)
        buffer.settle(
          held.has(buffer.shard)
            ? undefined
            : new ShardSetError('not_owner', `the claim on shard ${buffer.shard} has ended`),
        );
    } catch (cause) {
      const reason = messageOf((cause as Error).cause ?? cause);
      for (const { buffer } of writes)
        buffer.settle(new ShardSetError('outcome_unknown', `the commit is in doubt: ${reason}`, { cause }));
    }
  }
}
