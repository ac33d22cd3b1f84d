import { FormatError, messageOf, Problem } from '../../core/errors.js';
import { checkUnicode } from '../../core/limits.js';
import type { WorkAdmission } from '../../core/member/member.js';
import type { PodIdentity } from '../../core/member/lease-hold.js';
import { addRanges, seal } from '../../core/runs/additions.js';
import type {
  AddRangesCall,
  RangeChange,
  ChangeResponse,
  ClaimResponse,
  ClaimCall,
  RangeLeaseState,
} from '../../core/runs/calls.js';
import { change, childrenBefore, noSuchRange, type RangeCaller } from '../../core/runs/changes.js';
import { RangeLeases } from '../../core/runs/leases.js';
import { childCount, childIds, type Range } from '../../core/runs/range.js';
import type { RunSpec } from '../../core/runs/spec.js';
import { readRun, summaryOf, type Run, type RunSummary } from '../../core/runs/status.js';
import type { KubeClient } from '../../kube/client.js';
import { RunStore } from '../../kube/run-store.js';
import { pollUntil } from '../../runtime/waiting.js';
import { monotonicMs } from '../../runtime/clock.js';
import { digest } from '../../runtime/digest.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import { Claims, holds, type Claimed } from './claims.js';
import { LeaseEnds } from './lease-ends.js';

export interface RunServiceOptions {
  client: KubeClient;
  identity: Pick<PodIdentity, 'set' | 'podName' | 'podUid'>;
  admission(): WorkAdmission;
  metrics: SidecarMetrics;
}

/** Carries out this pod's workers' calls on the API server. It watches nothing, and keeps only their leases. */
export class RunService {
  private readonly store: RunStore;
  private readonly leases = new RangeLeases();
  private readonly claims: Claims;
  private readonly leaseEnds: LeaseEnds;

  constructor(private readonly options: RunServiceOptions) {
    this.store = new RunStore(options.client, options.identity.set.namespace);
    this.claims = new Claims(this.store, this.leases, () => options.admission() === 'accepting');
    this.leaseEnds = new LeaseEnds(this.store);
  }

  get heldRanges(): number {
    return this.leases.count(monotonicMs());
  }

  /** Resolves to whether every lease was given back, or ran out, in time. */
  givenBack(timeoutMs: number): Promise<boolean> {
    return pollUntil(() => this.claims.underWay + this.heldRanges === 0, timeoutMs);
  }

  list(): Promise<RunSummary[]> {
    return this.counted('list', async () =>
      (await this.store.listRuns())
        .filter(({ spec }) => this.isOurs(spec))
        .flatMap((object) => {
          try {
            return [summaryOf(readRun(object))];
          } catch (error) {
            if (!(error instanceof FormatError)) throw error;
            return []; // It must not hide the others. A call that names it gets the cause.
          }
        }),
    );
  }

  get(name: string): Promise<RunSummary> {
    return this.counted('get', async () => summaryOf(await this.readRun(name)));
  }

  addRanges(name: string, call: AddRangesCall): Promise<RunSummary> {
    return this.counted('add', () => {
      checkUnicode('body', call);
      const parts = call.ranges.map((range) => ({ start: '', end: '', ...range }));
      return this.updateRun(name, (run) => addRanges(run, parts));
    });
  }

  seal(name: string): Promise<RunSummary> {
    return this.counted('seal', () => this.updateRun(name, seal));
  }

  claim(name: string, call: ClaimCall): Promise<ClaimResponse> {
    return this.counted('claim', async () => {
      const caller = this.callerOf(call);
      const run = await this.readRun(name);
      const claimed = await this.claims.claim(run, call, caller);
      if (!claimed) {
        const isLive = run.status?.phase === 'Active' && !run.spec.stop;
        const nextLeaseEndsInMs = isLive ? await this.leaseEnds.nextInMs(run) : undefined;
        return { range: null, lease: this.leaseOf(caller), nextLeaseEndsInMs, run: summaryOf(run) };
      }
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

  change(name: string, id: string, call: RangeChange): Promise<ChangeResponse> {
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
      if (sentAtMs !== undefined && holds(caller, { range, operation })) this.leases.extend(range, sentAtMs);
      this.forgetIfOver(range, epoch);
      const children = count ? childIds(id, childrenBefore(range, operation), count, digest) : undefined;
      return { id, epoch, state, children, lease: this.leaseOf(caller, { range, operation }) };
    });
  }

  private async readRun(name: string): Promise<Run> {
    const object = await this.store.getRun(name);
    if (!object || !this.isOurs(object.spec)) throw noSuchRange();
    return readRun(object);
  }

  private async updateRun(name: string, rule: (run: Run) => RunSpec | undefined): Promise<RunSummary> {
    const run = await this.store.updateRun(name, (stored) => {
      if (!this.isOurs(stored.spec)) throw noSuchRange();
      return rule(readRun(stored));
    });
    return summaryOf(run);
  }

  private isOurs(spec: unknown): boolean {
    return (spec as { set?: unknown } | undefined)?.set === this.options.identity.set.name;
  }

  private callerOf(call: ClaimCall | RangeChange): RangeCaller {
    checkUnicode('body', call);
    const { worker = '' } = call;
    const { set, podName, podUid } = this.options.identity;
    return { set: set.name, holder: { pod: podName, podUid, worker }, digest };
  }

  /** So that a drain does not wait for a lease which the stored range has left behind. */
  private forgetIfOver(range: Range, epoch: number): void {
    if (range.epoch > epoch || (range.epoch === epoch && !range.holder)) this.leases.end({ ...range, epoch });
  }

  private leaseOf(caller: RangeCaller, claimed?: Claimed): RangeLeaseState {
    const held = claimed && holds(caller, claimed) ? claimed.range : undefined;
    return {
      validForMs: held ? this.leases.validForMs(held, monotonicMs()) : 0,
      draining: this.options.admission() === 'leaving',
      splitWanted: held?.splitWanted === true,
    };
  }

  private async counted<T>(call: string, task: () => Promise<T>): Promise<T> {
    const { runCalls } = this.options.metrics;
    try {
      const response = await task();
      runCalls.inc({ call, result: 'ok' });
      return response;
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
