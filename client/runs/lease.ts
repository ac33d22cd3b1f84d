import { randomBytes } from 'node:crypto';
import type {
  ChangeResponse,
  ChangeCall,
  ChangeKind,
  ClaimedRange,
  RangeLeaseState,
} from '../../core/runs/calls.js';
import { retry } from '../../runtime/retry.js';
import { ShardSetError } from '../error.js';
import { LeaseSignals } from '../lease-signals.js';
import type { RunApi } from './api.js';

const MAX_RETRY_DELAY_MS = 1000;

/** The reason of a range's signals. */
export class RangeEnded extends Error {
  override readonly name = 'RangeEnded';

  /** `draining`: finish the items under way, and return. `lost`: stop at once. `ended`: this worker ended it. */
  constructor(readonly why: 'draining' | 'lost' | 'ended') {
    super(why === 'draining' ? 'the range is to be given back' : `the range was ${why}`);
  }
}

export function newOperationId(): string {
  return randomBytes(12).toString('base64url');
}

export type Payload<Kind extends ChangeKind> = Omit<ChangeCall<Kind>, 'epoch' | 'operation' | 'worker'>;

/** One claim of one range: its deadline on this process's clock, and its calls, one at a time. */
export class RangeLease {
  splitWanted = false;
  /** When the last call that extended the lease was sent. */
  extendedAtMs = -Infinity;
  private readonly signals = new LeaseSignals(() => new RangeEnded('lost'), -Infinity);
  readonly signal: AbortSignal = this.signals.signal;
  readonly lost: AbortSignal = this.signals.lost;
  private lastCall: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly api: Pick<RunApi, 'change'>,
    readonly run: string,
    readonly claimed: ClaimedRange,
    private readonly worker: string,
  ) {}

  held(): boolean {
    return this.signals.isHeld();
  }

  follow({ validForMs, draining, splitWanted }: RangeLeaseState, sentAtMs: number): void {
    if (this.lost.aborted) return;
    this.extendedAtMs = sentAtMs;
    this.splitWanted = splitWanted;
    this.signals.expireAt(sentAtMs + validForMs);
    if (this.held() && draining) this.drain();
  }

  drain(): void {
    this.signals.windDown(new RangeEnded('draining'));
  }

  end(why: 'lost' | 'ended'): void {
    this.signals.end(new RangeEnded(why));
  }

  /** Repeats the call until it is answered or the lease is over. `payload` is read when its turn has come. */
  call<Kind extends ChangeKind>(kind: Kind, payload: () => Payload<Kind>): Promise<ChangeResponse> {
    const response = this.lastCall.then(() => this.send(kind, payload()));
    this.lastCall = response.catch(() => undefined);
    return response;
  }

  private async send<Kind extends ChangeKind>(kind: Kind, payload: Payload<Kind>): Promise<ChangeResponse> {
    const { id, epoch } = this.claimed;
    const call = { ...payload, epoch, worker: this.worker, operation: newOperationId() } as ChangeCall<Kind>;
    const attempt = async (): Promise<ChangeResponse | undefined> => {
      if (!this.held()) return undefined;
      const sentAtMs = performance.now();
      const response = await this.api.change(this.run, id, kind, call, this.lost);
      if (response.state !== 'Active' || kind === 'release') this.end('ended');
      else this.follow(response.lease, sentAtMs);
      return response;
    };
    const onFailure = (error: unknown): void => {
      if (this.lost.aborted) return;
      if (!(error instanceof ShardSetError)) throw error;
      // A range is not found once its run has been deleted.
      if (error.class === 'stale_owner' || error.code === 'not_found') return this.end('lost');
      if (error.class === 'permanent') throw error;
      // A split that has to wait would keep the renewals from their turn.
      if (error.code === 'overloaded' && kind.startsWith('split')) throw error;
    };
    const response = await retry(attempt, { maxDelayMs: MAX_RETRY_DELAY_MS, signal: this.lost, onFailure });
    if (!response) throw this.lost.reason;
    return response;
  }
}
