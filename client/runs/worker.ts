import type { RunSummary } from '../../core/runs/status.js';
import { backOff, retry } from '../../runtime/retry.js';
import type { ShardSetClient } from '../client.js';
import { ShardSetError } from '../error.js';
import { workOn, type WorkSettings } from './attempts.js';
import { newOperationId, RangeLease } from './lease.js';
import type { HeldRange } from './range.js';

const MAX_IDLE_DELAY_MS = 2000;
/** After this many rounds with nothing to do, which take about a second, an idle worker asks for a split. */
const ROUNDS_PER_ASK = 5;

export interface RunWorkerOptions {
  /** Works from the range's cursor to its end. Returning completes the range, unless its signal has fired. */
  work: (range: HeldRange) => void | Promise<void>;
  /** The ShardRun. The default is every Active run of this pod's ShardSet, for as long as the worker lives. */
  run?: string;
  /** Ranges at a time. The default is 1. */
  concurrency?: number;
  /** Throws in a row, with no progress between them, that park a range. The default is 5. */
  maxAttempts?: number;
  /** How often a cursor that has moved is stored. The default is 1000. */
  checkpointEveryMs?: number;
  /** Whether to ask stragglers to split while idle. The default is true. */
  askToSplit?: boolean;
}

function positive(name: string, value: number): number {
  if (Number.isInteger(value) && value >= 1) return value;
  throw new TypeError(`${name} must be a whole number from 1`);
}

/** Claims ranges and works on them, from its construction until `stop`, or the end of its `run`. */
export class RunWorker {
  /** Resolves once the worker has ended: with the summary of its `run`, if that ended first. It never rejects. */
  readonly finished: Promise<RunSummary | undefined>;
  private readonly stopping = new AbortController();
  private readonly leases = new Set<RangeLease>();
  private readonly settings: WorkSettings;
  private ending: RunSummary | undefined;
  private lastError: string | undefined;

  constructor(
    private readonly client: Pick<ShardSetClient, 'runs' | 'onError'>,
    private readonly options: RunWorkerOptions,
  ) {
    const { work, concurrency = 1, maxAttempts = 5, checkpointEveryMs = 1000 } = options;
    this.settings = {
      work,
      maxAttempts: positive('maxAttempts', maxAttempts),
      checkpointEveryMs: positive('checkpointEveryMs', checkpointEveryMs),
      onError: client.onError,
    };
    const loops = Array.from({ length: positive('concurrency', concurrency) }, () =>
      this.loop(newOperationId()),
    );
    this.finished = Promise.all(loops).then(() => this.ending);
  }

  /** Fires each range's signal, and resolves once they are checkpointed and given back. */
  async stop(): Promise<void> {
    this.stopping.abort();
    for (const lease of this.leases) lease.drain();
    await this.finished;
  }

  private async loop(worker: string): Promise<void> {
    const { signal } = this.stopping;
    for (let idleRounds = 0; !signal.aborted;) {
      const asks = this.options.askToSplit !== false && idleRounds > 0 && idleRounds % ROUNDS_PER_ASK === 0;
      const lease = await this.claimFromAnyRun(worker, asks);
      if (!lease) {
        idleRounds++;
        await backOff(idleRounds, MAX_IDLE_DELAY_MS, signal);
        continue;
      }
      idleRounds = 0;
      this.leases.add(lease);
      if (signal.aborted) lease.drain();
      await workOn(lease, this.settings);
      this.leases.delete(lease);
    }
  }

  private async claimFromAnyRun(worker: string, asks: boolean): Promise<RangeLease | undefined> {
    const { run: named } = this.options;
    const runs = named === undefined ? await this.activeRuns() : [named];
    // Each run gets its turn at being first.
    const offset = Math.floor(Math.random() * runs.length);
    for (const run of [...runs.slice(offset), ...runs.slice(0, offset)]) {
      const lease = await this.claim(run, worker, asks);
      if (lease) return lease;
    }
    return undefined;
  }

  private async activeRuns(): Promise<string[]> {
    const runs = (await this.client.runs.list().catch((error: unknown) => this.report(error))) ?? [];
    return runs.filter(({ phase }) => phase === 'Active').map(({ run }) => run);
  }

  /** Keeps to one operation id until it is answered, so that a lost response strands no range. */
  private async claim(run: string, worker: string, askToSplit: boolean): Promise<RangeLease | undefined> {
    const { signal } = this.stopping;
    const call = { operation: newOperationId(), worker, askToSplit };
    const attempt = async (): Promise<RangeLease | undefined> => {
      const sentAtMs = performance.now();
      const response = await this.client.runs.claim(run, call);
      this.lastError = undefined;
      if (run === this.options.run && !['Initializing', 'Active'].includes(response.run.phase)) {
        this.ending = response.run;
        this.stopping.abort();
      }
      if (!response.range) return undefined;
      const lease = new RangeLease(this.client.runs, run, response.range, worker);
      lease.follow(response.lease, sentAtMs);
      return lease;
    };
    const onFailure = (error: unknown): void => {
      if (!(error instanceof ShardSetError && error.class === 'retryable')) throw error;
      this.report(error);
    };
    return retry(attempt, { maxDelayMs: MAX_IDLE_DELAY_MS, signal, onFailure }).catch((error: unknown) =>
      this.report(error),
    );
  }

  /** A fault that lasts, such as a run that does not exist yet, is told once. */
  private report(error: unknown): undefined {
    const code = error instanceof ShardSetError ? error.code : 'other';
    if (code !== this.lastError) this.client.onError(error);
    this.lastError = code;
  }
}
