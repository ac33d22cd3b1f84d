import { floorKey, markKey } from '../../core/fence/mark-keys.js';
import { epochOf, type Assignments } from '../../core/resource/assignments.js';
import type { MarkFile } from './mark-file.js';

const BATCH = 1000;

/** Finds and drops the marks that a higher epoch has made redundant. It writes within the open transaction. */
export class Sweeper {
  /** The floors that may have marks below them. */
  private readonly unswept = new Map<string, Buffer>();
  /** Epochs that a status has shown, by set. A guard may never get a token of the shard's next owner. */
  private readonly unapplied = new Map<string, Assignments>();
  private undo: (() => void)[] = [];

  get hasWork(): boolean {
    return this.unswept.size > 0;
  }

  noteFloor(floor: Buffer): void {
    this.unswept.set(floor.toString('latin1'), floor);
  }

  noteEpochs(set: string, assignments: Assignments): void {
    this.unapplied.set(set, assignments);
  }

  /** Work that a failed transaction did is still to do. */
  onTransactionEnd(committed: boolean): void {
    if (!committed) this.undo.forEach((step) => step());
    this.undo = [];
  }

  /** Drops one batch, so that checks go on meanwhile. Returns whether there was anything to drop. */
  dropBatch(file: MarkFile): boolean {
    let room = BATCH;
    for (const [id, floor] of this.unswept) {
      const range = { start: markKey(floor, 0), end: markKey(floor, file.get(floor) ?? 0), limit: room };
      const keys = file.keys(range);
      for (const key of keys) file.set(key, undefined);
      room -= keys.length;
      if (room === 0) break;
      this.unswept.delete(id);
      this.undo.push(() => this.noteFloor(floor));
    }
    return room < BATCH;
  }

  /** Raises each floor to its shard's current epoch. It reads every shard, so it waits until room is needed. */
  applyEpochs(file: MarkFile): void {
    for (const [set, assignments] of this.unapplied) {
      for (const shard of assignments.owners.keys()) {
        const floor = floorKey({ set, shard });
        const epoch = epochOf(assignments, shard) ?? 0;
        if (epoch <= (file.get(floor) ?? Infinity)) continue;
        file.set(floor, epoch);
        this.noteFloor(floor);
      }
      this.unapplied.delete(set);
      this.undo.push(() => {
        if (!this.unapplied.has(set)) this.noteEpochs(set, assignments);
      });
    }
  }
}
