import type { ChangeAnswer, ChangeCall, ChangeKind, ClaimAnswer, ClaimCall } from '../../core/runs/calls.js';
import type { RunSummary } from '../../core/runs/status.js';

type Ask = <T>(method: string, path: string, json?: unknown, signal?: AbortSignal) => Promise<T>;

const pathOf = (run: string): string => `/v1/runs/${encodeURIComponent(run)}`;

/** The sidecar's calls on ShardRuns as they are, with keys in hex. `RunWorker` is the easier way. */
export class RunApi {
  constructor(private readonly ask: Ask) {}

  async list(): Promise<RunSummary[]> {
    return (await this.ask<{ runs: RunSummary[] }>('GET', '/v1/runs')).runs;
  }

  get(run: string): Promise<RunSummary> {
    return this.ask('GET', pathOf(run));
  }

  claim(run: string, call: ClaimCall): Promise<ClaimAnswer> {
    return this.ask('POST', `${pathOf(run)}/claim`, call);
  }

  change<Kind extends ChangeKind>(
    run: string,
    id: string,
    kind: Kind,
    call: ChangeCall<Kind>,
    signal?: AbortSignal,
  ): Promise<ChangeAnswer> {
    return this.ask('POST', `${pathOf(run)}/ranges/${encodeURIComponent(id)}/${kind}`, call, signal);
  }
}
