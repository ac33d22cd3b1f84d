import type {
  ChangeResponse,
  ChangeCall,
  ChangeKind,
  ClaimResponse,
  ClaimCall,
} from '../../core/runs/calls.js';
import type { RunSummary } from '../../core/runs/status.js';
import { hex, type RangeKey } from './keys.js';

/** An absent start or end is unbounded. */
export interface NewRange {
  start?: RangeKey;
  end?: RangeKey;
  metadata?: string;
}

type Ask = <T>(method: string, path: string, json?: unknown, signal?: AbortSignal) => Promise<T>;

const pathOf = (run: string): string => `/v1/runs/${encodeURIComponent(run)}`;

/** The sidecar's calls on ShardRuns. `claim` and `change` have keys in hex, and `RunWorker` is the easier way. */
export class RunApi {
  constructor(private readonly ask: Ask) {}

  async list(): Promise<RunSummary[]> {
    return (await this.ask<{ runs: RunSummary[] }>('GET', '/v1/runs')).runs;
  }

  get(run: string): Promise<RunSummary> {
    return this.ask('GET', pathOf(run));
  }

  /** For a run with `openRanges`. It is safe to repeat. */
  async add(run: string, added: readonly NewRange[]): Promise<RunSummary> {
    const ranges = added.map(({ start = '', end = '', metadata }) => ({
      start: hex(start),
      end: hex(end),
      metadata,
    }));
    return this.ask('POST', `${pathOf(run)}/ranges`, { ranges });
  }

  /** Says that no more ranges will be added, so that the run can be Done. */
  seal(run: string): Promise<RunSummary> {
    return this.ask('POST', `${pathOf(run)}/seal`);
  }

  claim(run: string, call: ClaimCall): Promise<ClaimResponse> {
    return this.ask('POST', `${pathOf(run)}/claim`, call);
  }

  change<Kind extends ChangeKind>(
    run: string,
    id: string,
    kind: Kind,
    call: ChangeCall<Kind>,
    signal?: AbortSignal,
  ): Promise<ChangeResponse> {
    return this.ask('POST', `${pathOf(run)}/ranges/${encodeURIComponent(id)}/${kind}`, call, signal);
  }
}
