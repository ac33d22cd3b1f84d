import { setMaxListeners } from 'node:events';
import { ABORTED } from '../../runtime/cancel.js';
import { outsideCalls } from '../../runtime/outside-calls.js';
import { sleep } from '../../runtime/waiting.js';
import { ShardSetError } from '../error.js';
import type { Request, SidecarHttp } from '../http.js';
import { paced } from '../pace.js';

/** The sidecar ends a hold when its app goes away, so this only bounds one whose end got lost. */
const LIFETIME_MS = 30_000;
const RENEW_EVERY_MS = 10_000;
const RETRY_EVERY_MS = 1000;
/** Twice the longest that the sidecar takes to say whether a shard that has paused will stay. */
const SILENCE_MS = 8000;
const END_WAIT_MS = 250;

interface Terms {
  id: string;
  shard: number;
  epoch: number;
  deadlineInMs?: number;
}

/** Paced, since thousands of holds can begin or end together. */
async function post(http: SidecarHttp, request: Omit<Request, 'method'>, fields?: object): Promise<Terms> {
  const body = JSON.stringify({ ...fields, lifetimeSeconds: LIFETIME_MS / 1000 });
  const call = { ...request, method: 'POST', body, silenceMs: SILENCE_MS };
  return (await paced(() => http.call(call, true), 'new')).json<Terms>();
}

/** Waits for a hold's end, but not for a sidecar that is slow or frozen. */
export async function briefly(ending: Promise<void>): Promise<void> {
  const ended = new AbortController();
  void ending.then(() => ended.abort(ABORTED));
  await sleep(END_WAIT_MS, ended.signal);
}

/** One hold at the sidecar, which renews itself until it is ended or lost. */
export class RenewedHold {
  readonly shard: number;
  readonly epoch: number;
  private readonly path: string;
  private readonly loss = new AbortController();
  /** Fires when the hold can no longer be counted on. It does not fire at `end`. */
  readonly signal: AbortSignal = this.loss.signal;
  private renewal: NodeJS.Timeout | undefined;
  private expiry: NodeJS.Timeout | undefined;
  private hasEnded = false;

  private constructor(
    private readonly http: SidecarHttp,
    { id, shard, epoch }: Terms,
  ) {
    this.path = `/v1/holds/${id}`;
    this.shard = shard;
    this.epoch = epoch;
    setMaxListeners(0, this.signal);
  }

  /** Throws `not_found` if the sidecar has no holds. */
  static async take(http: SidecarHttp, key: string): Promise<RenewedHold> {
    const sentAtMs = performance.now();
    const terms = await post(http, { path: '/v1/holds', mayWait: true }, { key }).catch((error: unknown) => {
      if (!(error instanceof ShardSetError) || error.code !== 'not_found') throw error;
      throw new ShardSetError('not_found', 'this sidecar has no holds: upgrade it to a release after 0.2.0');
    });
    const hold = new RenewedHold(http, terms);
    outsideCalls(() => hold.onRenewed(sentAtMs));
    return hold;
  }

  /** Resolves to when the sidecar will cut the hold, or to nothing if it has not said so. It never rejects. */
  async renew(): Promise<number | undefined> {
    const sentAtMs = performance.now();
    try {
      const { deadlineInMs } = await post(this.http, { path: `${this.path}/renew`, isBrief: true });
      this.onRenewed(sentAtMs);
      return deadlineInMs === undefined ? undefined : sentAtMs + deadlineInMs;
    } catch (error) {
      if (error instanceof ShardSetError && error.code === 'hold_ended')
        this.lose('the sidecar has ended it');
      this.renewIn(RETRY_EVERY_MS);
      return undefined;
    }
  }

  lose(why: string): void {
    if (!this.isActive) return;
    this.clearTimers();
    this.loss.abort(new ShardSetError('hold_ended', `the hold was lost: ${why}`));
  }

  /** It never rejects. If the sidecar does not hear of it, the hold's lifetime runs out. */
  async end(): Promise<void> {
    this.hasEnded = true;
    this.clearTimers();
    const call = { method: 'DELETE', path: this.path, isBrief: true, silenceMs: SILENCE_MS };
    await paced(() => this.http.call(call).catch(() => undefined));
  }

  private get isActive(): boolean {
    return !this.hasEnded && !this.signal.aborted;
  }

  private onRenewed(sentAtMs: number): void {
    if (!this.isActive) return;
    const leftMs = sentAtMs + LIFETIME_MS - performance.now();
    clearTimeout(this.expiry);
    this.expiry = setTimeout(() => this.lose('it could not be renewed in time'), leftMs).unref();
    // Holds that began together spread out.
    this.renewIn(Math.min(leftMs / 2, RENEW_EVERY_MS) * (1 - Math.random() / 4));
  }

  private renewIn(delayMs: number): void {
    clearTimeout(this.renewal);
    if (this.isActive) this.renewal = setTimeout(() => void this.renew(), delayMs).unref();
  }

  private clearTimers(): void {
    clearTimeout(this.renewal);
    clearTimeout(this.expiry);
  }
}
