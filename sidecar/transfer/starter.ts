import { messageOf } from '../../core/errors.js';
import type { Grant } from '../../core/member/holdings.js';
import type { Start, TransferHooks } from '../../core/member/transfers.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { ORDINARY_STARTS, type StartResult, type Transfer } from '../../core/resource/transfers.js';
import { backoffMs } from '../../core/time/durations.js';
import { sleep } from '../../runtime/waiting.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import { Semaphore } from '../../runtime/semaphore.js';
import { throttledWarning, type Warn } from '../../runtime/throttle.js';
import type { PeerClient } from '../routing/peer-client.js';
import { TransferFailed, type State } from './app-state.js';
import { OfferClient } from './offer-client.js';
import { OfferServer, type OfferServerOptions } from './offer-server.js';

/** Each holds up to 1 MiB. No one source may take all the turns, since it may be frozen. */
const AT_ONCE = 32;
const AT_ONCE_FROM_ONE_SOURCE = 8;
const MAX_DELETE_DELAY_MS = 2000;
/** How long a drain waits for the app to forget a shard. */
const FORGET_WAIT_MS = 2000;

export interface StarterOptions extends OfferServerOptions {
  peers: PeerClient;
}

/** Carries out what the member's `Transfers` decide: it starts each grant warm or cold, and has the app forget those that have ended. */
export class Starter implements TransferHooks {
  readonly offers: OfferServer;
  /** By shard: the end of its last job. The app gets one shard's PUTs and DELETEs one at a time. */
  private readonly lastJobs = new Map<number, Promise<void>>();
  private readonly starts = new Map<number, Cancel>();
  private readonly permits = new Semaphore(AT_ONCE);
  private readonly turnsBySource = new Map<string, Semaphore>();
  private readonly warn: Warn;

  constructor(private readonly options: StarterOptions) {
    this.offers = new OfferServer(options);
    this.warn = throttledWarning(options.log);
  }

  hasRecords(shard: number): boolean {
    return this.options.idempotency.hasRecords(shard);
  }

  onStart(start: Start): void {
    const cancelled = new Cancel();
    this.starts.set(start.shard, cancelled);
    void this.withPermit(start.shard, () => this.start(start, cancelled));
  }

  onStartCancelled(shard: number): void {
    this.starts.get(shard)?.abort();
    this.starts.delete(shard);
    this.ringSoon();
  }

  onOfferEnded(shard: number): void {
    this.offers.stopReading(shard);
    this.ringSoon();
  }

  onForget(grant: Grant, transfer: Transfer, timeoutMs: number): void {
    const { appState, membership, log } = this.options;
    const { member } = membership;
    // A later grant begins with a PUT or a DELETE of its own, which this one must not follow.
    const isWanted = (): boolean => !member.hasGrant(grant.shard) && member.app.health !== 'closed';
    const done = new AbortController();
    void this.withPermit(grant.shard, () =>
      appState
        .delete(grant, transfer, timeoutMs, isWanted)
        .catch((error: unknown) => log.debug(grant, `the app did not forget a shard: ${messageOf(error)}`)),
    ).then(() => done.abort());
    void sleep(FORGET_WAIT_MS, done.signal).then(() => membership.change(() => member.transfers.forgotten()));
  }

  private withPermit(shard: number, job: () => Promise<void>): Promise<void> {
    const last: Promise<void> = Promise.resolve(this.lastJobs.get(shard))
      .then(job)
      .catch((error: unknown) => this.options.log.error({ err: error, shard }, 'a transfer failed'))
      .then(() => void (this.lastJobs.get(shard) === last && this.lastJobs.delete(shard)));
    this.lastJobs.set(shard, last);
    return last;
  }

  private async start(start: Start, cancelled: Cancel): Promise<void> {
    const { membership, cache, peers, metrics, log } = this.options;
    const { shard, source, transfer, timeoutMs, deadlineMs } = start;
    if (cancelled.aborted) return;
    const isPeer = typeof source !== 'string' && source.id !== membership.member.id;
    const client = isPeer ? new OfferClient(peers, cache, source, start) : undefined;
    const result = typeof source === 'string' ? source : await this.receive(start, source, client, cancelled);
    if (transfer && result !== 'warm' && result !== 'incomplete')
      await this.startCold(start, transfer, cancelled);
    if (cancelled.aborted) return;

    this.starts.delete(shard);
    membership.change((member, nowMs) => member.started(start, transfer && result, nowMs));
    void client?.finish(result);
    if (!transfer) return;
    metrics.starts.inc({ result });
    metrics.transferSeconds.observe((monotonicMs() - deadlineMs + timeoutMs) / 1000);
    log.debug({ shard, result }, 'started a shard');
  }

  /** Never throws. Without a client, the shard has come back to this member. */
  private async receive(
    start: Start,
    source: AssignedMember,
    client: OfferClient | undefined,
    cancelled: Cancel,
  ): Promise<StartResult> {
    const { appState, metrics, log } = this.options;
    const { shard, transfer } = start;
    const cancel = new Cancel();
    const stop = (): void => cancel.abort();
    let timer = callAt(start.deadlineMs, stop);
    const endBy = (untilMs: number): void => {
      clearTimeout(timer);
      timer = callAt(Math.min(start.deadlineMs, untilMs), stop);
    };
    cancelled.listen(stop);
    const releasePermit = await this.takePermits(source.id, cancel.signal);
    let state: State | undefined;
    try {
      if (cancel.aborted) throw new TransferFailed('late', 'other shards took all the time');
      state = await (client
        ? this.fromPeer(start, client, cancel, endBy)
        : this.fromSelf(start, cancel, endBy));
      if (!state || !transfer) return 'not_offered';
      const lostParts = await appState.write(start, transfer, state, cancel);
      if (lostParts === undefined) return 'warm';
      log.warn({ shard, from: source.pod, lostParts }, 'a shard starts with only a part of its state');
      return 'incomplete';
    } catch (error) {
      const result = cancel.aborted ? 'late' : error instanceof TransferFailed ? error.result : 'unreachable';
      if (!cancelled.aborted && !ORDINARY_STARTS.includes(result))
        log.warn(
          { shard, from: source.pod, result },
          `${transfer ? 'a shard starts cold' : "a shard's idempotency records did not come"}: ${messageOf(error)}`,
        );
      return result;
    } finally {
      if (state) metrics.transferBytes.inc({ direction: 'in' }, state.body.receivedBytes);
      clearTimeout(timer);
      cancelled.stopListening(stop);
      releasePermit();
    }
  }

  private async fromPeer(
    { shard, transfer, timeoutMs }: Start,
    client: OfferClient,
    cancel: Cancel,
    endBy: (untilMs: number) => void,
  ): Promise<State | undefined> {
    const askedAtMs = monotonicMs();
    const { bytes, stateUntilMs } = await client.records(timeoutMs, cancel);
    this.options.idempotency.importRecords(shard, bytes, askedAtMs);
    if (!transfer || stateUntilMs === undefined) return undefined;
    endBy(stateUntilMs);
    return client.state(cancel);
  }

  /** The PUT overwrites what is on offer, so the offer ends here, whatever becomes of the grant. */
  private async fromSelf(
    { shard, transfer }: Start,
    cancel: Cancel,
    endBy: (untilMs: number) => void,
  ): Promise<State | undefined> {
    const { membership, appState } = this.options;
    const offer = membership.change(({ transfers }) => transfers.take(shard));
    if (!transfer || !offer?.state) return undefined;
    endBy(offer.untilMs);
    return appState.read(offer, offer.state, cancel);
  }

  /** Until the app has forgotten what it had, serving the shard could serve stale state. */
  private async startCold(start: Start, transfer: Transfer, cancelled: Cancel): Promise<void> {
    const { appState } = this.options;
    for (let failures = 1; !cancelled.aborted; failures++) {
      try {
        return await appState.delete(start, transfer, start.timeoutMs, () => !cancelled.aborted);
      } catch (error) {
        const call = `DELETE ${transfer.path}/${start.shard}`;
        this.warn(
          { shard: start.shard },
          `a shard is not served until the app takes ${call}: ${messageOf(error)}`,
        );
        await sleep(backoffMs(failures, MAX_DELETE_DELAY_MS, Math.random()), cancelled.signal);
      }
    }
  }

  private async takePermits(sourceId: string, signal: AbortSignal): Promise<() => void> {
    const ofSource = this.turnsBySource.get(sourceId) ?? new Semaphore(AT_ONCE_FROM_ONE_SOURCE);
    this.turnsBySource.set(sourceId, ofSource);
    const ends = [await ofSource.take(signal), await this.permits.take(signal)];
    return () => {
      for (const end of ends) end();
      if (ofSource.isIdle && this.turnsBySource.get(sourceId) === ofSource)
        this.turnsBySource.delete(sourceId);
    };
  }

  /** The Lease and a drain must hear of it, once the member's own change is over. */
  private ringSoon(): void {
    queueMicrotask(() => this.options.membership.changed.notifyAll());
  }
}
