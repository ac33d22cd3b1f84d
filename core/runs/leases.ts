import { usableMs } from '../time/durations.js';
import type { Range } from './range.js';
import { rangeName } from './range-object.js';

type Grant = Pick<Range, 'run' | 'id' | 'epoch'>;

const keyOf = ({ run, id, epoch }: Grant): string => `${rangeName(run, id)}@${epoch}`;

/** One sidecar's clock for its workers' leases. It forgets them when it restarts, and then they are over. */
export class RangeLeases {
  private readonly untilMs = new Map<string, number>();

  /** `sentAtMs` is no later than the write, so the lease ends here before the operator's wait does. */
  extend(range: Grant & Pick<Range, 'leaseSeconds'>, sentAtMs: number): void {
    const key = keyOf(range);
    this.untilMs.set(
      key,
      Math.max(this.untilMs.get(key) ?? -Infinity, sentAtMs + usableMs(range.leaseSeconds)),
    );
  }

  end(grant: Grant): void {
    this.untilMs.delete(keyOf(grant));
  }

  validForMs(grant: Grant, nowMs: number): number {
    return Math.max(0, Math.floor((this.untilMs.get(keyOf(grant)) ?? -Infinity) - nowMs));
  }

  /** Also forgets those that have run out. */
  count(nowMs: number): number {
    for (const [key, untilMs] of this.untilMs) if (nowMs >= untilMs) this.untilMs.delete(key);
    return this.untilMs.size;
  }
}
