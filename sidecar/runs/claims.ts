import { Problem } from '../../core/errors.js';
import { MAX_HELD_RANGES } from '../../core/limits.js';
import type { ClaimCall } from '../../core/runs/calls.js';
import { claim, isHeldBy, renewed, signClaim, type RangeCaller } from '../../core/runs/changes.js';
import type { RangeLeases } from '../../core/runs/leases.js';
import type { RecordedOperation as Recorded, Range } from '../../core/runs/range.js';
import {
  claimLabel,
  readRangeIfSound,
  SPLIT_WANTED_LABEL,
  STATE_LABEL,
} from '../../core/runs/range-object.js';
import type { Run } from '../../core/runs/status.js';
import { askToSplit } from '../../core/runs/admin-changes.js';
import type { RunStore } from '../../kube/run-store.js';
import { monotonicMs } from '../../runtime/clock.js';

/** Workers pick among this many at random, so that they seldom race for one. */
const CANDIDATES = 32;
const CLAIMS_TRIED = 8;
const STRAGGLERS_COMPARED = 256;

export interface Claimed {
  range: Range;
  operation: Recorded;
}

export function holds({ holder }: RangeCaller, { range, operation }: Claimed): boolean {
  return isHeldBy(range, holder) && range.epoch === operation.epoch;
}

/** Finds a range for a worker, and takes it. */
export class Claims {
  underWay = 0;

  constructor(
    private readonly store: RunStore,
    private readonly leases: RangeLeases,
    private readonly takesWork: () => boolean,
  ) {}

  /** A repeated call gets the range that it took the first time. */
  async claim(run: Run, call: ClaimCall, caller: RangeCaller): Promise<Claimed | undefined> {
    const earlier = await this.find(run, [claimLabel(signClaim(call.operation, caller).fingerprint)], 1);
    return (await this.claimAny(earlier, call, caller)) ?? this.claimNext(run, call, caller);
  }

  private async claimNext(run: Run, call: ClaimCall, caller: RangeCaller): Promise<Claimed | undefined> {
    if (run.status?.phase !== 'Active' || run.spec.stop || !this.takesWork()) return undefined;
    if (this.underWay + this.leases.count(monotonicMs()) >= MAX_HELD_RANGES)
      throw new Problem('overloaded', `this pod holds ${MAX_HELD_RANGES} ranges already`);
    this.underWay++;
    try {
      const available = await this.find(run, [`${STATE_LABEL}=Available`], CANDIDATES);
      const offset = Math.floor(Math.random() * available.length);
      const tried = [...available.slice(offset), ...available.slice(0, offset)].slice(0, CLAIMS_TRIED);
      if (tried.length === 0 && call.askToSplit) await this.askStraggler(run);
      return await this.claimAny(tried, call, caller);
    } finally {
      this.underWay--;
    }
  }

  private async claimAny(
    candidates: Range[],
    call: ClaimCall,
    caller: RangeCaller,
  ): Promise<Claimed | undefined> {
    for (const { run, id, runUid } of candidates) {
      const sentAtMs = monotonicMs();
      const { range, result } = await this.store.update(run, id, (stored) => {
        const outcome =
          stored.runUid === runUid ? claim(stored, call.operation, caller, Date.now()) : undefined;
        // If the first response was lost on its way here, no lease was ever counted. A renewal starts one.
        const isUncounted =
          outcome &&
          !outcome.next &&
          holds(caller, { range: stored, ...outcome }) &&
          stored.operations.at(-1) === outcome.operation &&
          this.leases.validForMs(stored, monotonicMs()) === 0;
        return isUncounted ? { ...outcome, next: renewed(stored) } : outcome;
      });
      if (result?.next) this.leases.extend(range, sentAtMs);
      if (result) return { range, operation: result.operation };
    }
    return undefined;
  }

  /** An epoch is the time of its claim, roughly, which is good enough to choose by. */
  private async askStraggler(run: Run): Promise<void> {
    const working = await this.find(
      run,
      [`${STATE_LABEL}=Working`, `!${SPLIT_WANTED_LABEL}`],
      STRAGGLERS_COMPARED,
    );
    const [oldest] = working.sort((a, b) => a.epoch - b.epoch);
    if (oldest) await this.store.update(run.name, oldest.id, (range) => ({ next: askToSplit(range) }));
  }

  private async find(run: Run, selectors: string[], enough: number): Promise<Range[]> {
    const objects = await this.store.listRanges(run.name, selectors, enough);
    return objects
      .flatMap((object) => readRangeIfSound(object) ?? [])
      .filter(({ runUid }) => runUid === run.uid);
  }
}
