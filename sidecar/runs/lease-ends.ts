import { leaseLeftMs } from '../../core/runs/lease-hint.js';
import { readRangeIfSound, STATE_LABEL } from '../../core/runs/range-object.js';
import type { Run } from '../../core/runs/status.js';
import type { RunStore } from '../../kube/run-store.js';
import { monotonicMs } from '../../runtime/clock.js';

const LEASES_COMPARED = 256;
/** Idle workers keep asking, and each read is a list on the API server. */
const REUSE_MS = 1000;

/** Tells an empty-handed worker when the next lease of a run ends. */
export class LeaseEnds {
  /** By the run's UID. */
  private readonly reads = new Map<string, { atMs: number; endsAtMs: Promise<number> }>();

  constructor(private readonly store: RunStore) {}

  /** Resolves to nothing if no range is held, or if that cannot be read: a hint must not fail a claim. */
  async nextInMs(run: Run): Promise<number | undefined> {
    const nowMs = monotonicMs();
    for (const [uid, { atMs }] of this.reads) if (nowMs - atMs >= REUSE_MS) this.reads.delete(uid);
    const read = this.reads.get(run.uid) ?? { atMs: nowMs, endsAtMs: this.read(run).catch(() => Infinity) };
    this.reads.set(run.uid, read);
    const endsAtMs = await read.endsAtMs;
    return endsAtMs === Infinity ? undefined : Math.max(0, Math.floor(endsAtMs - monotonicMs()));
  }

  private async read({ name, uid }: Run): Promise<number> {
    const objects = await this.store.listRanges(name, [`${STATE_LABEL}=Working`], LEASES_COMPARED);
    const leftMs = objects.flatMap((object) => {
      const range = readRangeIfSound(object);
      return range?.runUid === uid ? leaseLeftMs(object, range, Date.now()) : [];
    });
    return monotonicMs() + Math.min(...leftMs);
  }
}
