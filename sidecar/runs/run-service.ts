import { FormatError, messageOf, Problem } from '../../core/errors.js';
import { checkUnicode, MAX_HELD_RANGES } from '../../core/limits.js';
import type { WorkStanding } from '../../core/member/member.js';
import type { PodIdentity } from '../../core/member/session.js';
import type { Change, ChangeAnswer, ClaimAnswer, ClaimCall, Lease } from '../../core/runs/calls.js';
import {
  change,
  childrenBefore,
  claim,
  isHeldBy,
  noSuchRange,
  renewed,
  signClaim,
  type Caller,
} from '../../core/runs/changes.js';
import { RangeLeases } from '../../core/runs/leases.js';
import { childCount, childIds, type Operation as Recorded, type Range } from '../../core/runs/range.js';
import {
  claimLabel,
  readRangeIfSound,
  SPLIT_WANTED_LABEL,
  STANDING_LABEL,
} from '../../core/runs/range-object.js';
import { readRun, summaryOf, type Run, type RunSummary } from '../../core/runs/status.js';
import { askToSplit } from '../../core/runs/upkeep.js';
import type { KubeClient } from '../../kube/client.js';
import { RunStore } from '../../kube/run-store.js';
import { pollUntil } from '../../runtime/bell.js';
import { monotonicMs } from '../../runtime/clock.js';
import { digest } from '../../runtime/digest.js';
import type { SidecarMetrics } from '../metrics.js';

/** Workers pick among this many at random, so that they seldom race for one. */
const CANDIDATES = 32;
const CLAIMS_TRIED = 8;
const STRAGGLERS_COMPARED = 256;

export interface RunServiceOptions {
  client: KubeClient;
  identity: Pick<PodIdentity, 'set' | 'podName' | 'podUid'>;
  standing(): WorkStanding;
  metrics: SidecarMetrics;
}

interface Claimed {
  range: Range;
  operation: Recorded;
}

/** Carries out this pod's workers' calls on the API server. It watches nothing, and keeps only their leases. */
export class RunService {
  private readonly store: RunStore;
  private readonly leases = new RangeLeases();
  private claiming = 0;

  constructor(private readonly options: RunServiceOptions) {
    this.store = new RunStore(options.client, options.identity.set.namespace);
  }

  get heldRanges(): number {
    return this.leases.count(monotonicMs());
  }

  /** Resolves to whether every lease was given back, or ran out, in time. */
  givenBack(timeoutMs: number): Promise<boolean> {
    return pollUntil(() => this.claiming + this.heldRanges === 0, timeoutMs);
  }

  list(): Promise<RunSummary[]> {
    return this.counted('list', async () =>
      (await this.store.listRuns())
        .filter(({ spec }) => this.isOurs(spec))
        .flatMap((object) => {
          try {
            return [summaryOf(readRun(object))];
          } catch {
            return []; // It must not hide the others. A call that names it gets the cause.
          }
        }),
    );
  }

  get(name: string): Promise<RunSummary> {
    return this.counted('get', async () => summaryOf(await this.readRun(name)));
  }

  claim(name: string, call: ClaimCall): Promise<ClaimAnswer> {
    return this.counted('claim', async () => {
      const caller = this.callerOf(call);
      const label = claimLabel(signClaim(call.operation, caller).fingerprint);
      const run = await this.readRun(name);
      const earlier = await this.find(run, [label], 1);
      const claimed =
        (await this.claimAny(earlier, call, caller)) ?? (await this.claimNext(run, call, caller));
      if (!claimed) return { range: null, lease: this.leaseOf(caller), run: summaryOf(run) };
      const { range, operation } = claimed;
      const { id, start, end, metadata, leaseSeconds } = range;
      const ofRun = { runMetadata: run.spec.metadata, cursorMeans: run.spec.cursor, leaseSeconds };
      return {
        range: { id, epoch: operation.epoch, start, end, metadata, ...operation.claimed, ...ofRun },
        lease: this.leaseOf(caller, claimed),
        run: summaryOf(run),
      };
    });
  }

  change(name: string, id: string, call: Change): Promise<ChangeAnswer> {
    return this.counted(call.kind, async () => {
      const caller = this.callerOf(call);
      // Set once this very call has tried to write, so that a repeat extends nothing.
      let sentAtMs: number | undefined;
      const { range, result } = await this.store.update(name, id, async (stored) => {
        const nowMs = monotonicMs();
        this.forgetIfOver(stored, call.epoch);
        const outcome = change(stored, call, caller, this.leases.validForMs(stored, nowMs) > 0);
        if (!outcome.next) return outcome;
        const { children: count, epoch } = outcome.operation;
        if (count)
          await this.store.reserve(stored, { range: id, epoch, after: childCount(stored.splits), count });
        sentAtMs ??= nowMs;
        return outcome;
      });
      const { operation } = result;
      const { epoch, state, children: count } = operation;
      if (sentAtMs !== undefined && this.holds(caller, { range, operation }))
        this.leases.extend(range, sentAtMs);
      this.forgetIfOver(range, epoch);
      const children = count ? childIds(id, childrenBefore(range, operation), count, digest) : undefined;
      return { id, epoch, state, children, lease: this.leaseOf(caller, { range, operation }) };
    });
  }

  private async claimNext(run: Run, call: ClaimCall, caller: Caller): Promise<Claimed | undefined> {
    if (run.status?.phase !== 'Active' || run.spec.stop || this.options.standing() !== 'welcome')
      return undefined;
    if (this.claiming + this.heldRanges >= MAX_HELD_RANGES)
      throw new Problem('overloaded', `this pod holds ${MAX_HELD_RANGES} ranges already`);
    this.claiming++;
    try {
      const available = await this.find(run, [`${STANDING_LABEL}=Available`], CANDIDATES);
      const offset = Math.floor(Math.random() * available.length);
      const tried = [...available.slice(offset), ...available.slice(0, offset)].slice(0, CLAIMS_TRIED);
      if (tried.length === 0 && call.askToSplit) await this.askStraggler(run);
      return await this.claimAny(tried, call, caller);
    } finally {
      this.claiming--;
    }
  }

  private async claimAny(candidates: Range[], call: ClaimCall, caller: Caller): Promise<Claimed | undefined> {
    for (const { run, id, runUid } of candidates) {
      const sentAtMs = monotonicMs();
      const { range, result } = await this.store.update(run, id, (stored) => {
        const outcome =
          stored.runUid === runUid ? claim(stored, call.operation, caller, Date.now()) : undefined;
        // If the first answer was lost on its way here, no lease was ever counted. A renewal starts one.
        const isUncounted =
          outcome &&
          !outcome.next &&
          this.holds(caller, { range: stored, ...outcome }) &&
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
      [`${STANDING_LABEL}=Working`, `!${SPLIT_WANTED_LABEL}`],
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

  private async readRun(name: string): Promise<Run> {
    const object = await this.store.getRun(name);
    if (!object || !this.isOurs(object.spec)) throw noSuchRange();
    return readRun(object);
  }

  private isOurs(spec: unknown): boolean {
    return (spec as { set?: unknown } | undefined)?.set === this.options.identity.set.name;
  }

  private callerOf(call: ClaimCall | Change): Caller {
    checkUnicode('body', call);
    const { worker = '' } = call;
    const { set, podName, podUid } = this.options.identity;
    return { set: set.name, holder: { pod: podName, podUid, worker }, digest };
  }

  private holds({ holder }: Caller, { range, operation }: Claimed): boolean {
    return isHeldBy(range, holder) && range.epoch === operation.epoch;
  }

  /** So that a drain does not wait for a lease which the stored range has left behind. */
  private forgetIfOver(range: Range, epoch: number): void {
    if (range.epoch > epoch || (range.epoch === epoch && !range.holder)) this.leases.end({ ...range, epoch });
  }

  private leaseOf(caller: Caller, claimed?: Claimed): Lease {
    const held = claimed && this.holds(caller, claimed) ? claimed.range : undefined;
    return {
      validForMs: held ? this.leases.validForMs(held, monotonicMs()) : 0,
      draining: this.options.standing() === 'leaving',
      splitWanted: held?.splitWanted === true,
    };
  }

  private async counted<T>(call: string, task: () => Promise<T>): Promise<T> {
    const { runCalls } = this.options.metrics;
    try {
      const answer = await task();
      runCalls.inc({ call, result: 'ok' });
      return answer;
    } catch (error) {
      const cause =
        error instanceof FormatError
          ? 'cannot read what is stored'
          : 'repeat the call with the same operation id';
      const problem =
        error instanceof Problem ? error : new Problem('storage_failed', `${cause}: ${messageOf(error)}`);
      runCalls.inc({ call, result: problem.code });
      throw problem;
    }
  }
}
