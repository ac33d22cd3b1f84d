import { messageOf } from '../../core/errors.js';
import type { Grant } from '../../core/member/grant.js';
import type { Start, TransferHooks } from '../../core/member/transfers.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { ORDINARY_STARTS, type StartResult, type Transfer } from '../../core/resource/transfers.js';
import { backoffMs } from '../../core/time/durations.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import { throttledWarning, type Warn } from '../../runtime/throttle.js';
import { sleep } from '../../runtime/waiting.js';
import type { PeerClient } from '../routing/peer-client.js';
import { TransferFailed, type State } from './app-state.js';
import { DeleteQueue } from './delete-queue.js';
import { OfferClient } from './offer-client.js';
import type { ListedOffer } from './offer-list.js';
import { OfferServer, type OfferServerOptions } from './offer-server.js';
import { StateQueue, type WaitingState } from './state-queue.js';

const MAX_DELETE_DELAY_MS = 2000;
/** How long a drain waits for the app to take its DELETEs, counted from the last that was queued. */
const FORGET_WAIT_MS = 2000;

export interface StarterOptions extends OfferServerOptions {
  peers: PeerClient;
}

/** A start that is to get its last owner's state. */
interface Arrival extends WaitingState {
  start: Start;
  transfer: Transfer;
  /** Absent if the shard has come back to this member. */
  client?: OfferClient;
}

/** The DELETE for a grant that has ended, or for one that starts cold with `result`. */
interface Deletion extends Grant {
  transfer: Transfer;
  timeoutMs: number;
  start?: Start;
  result: StartResult;
  failures: number;
}

/**
 * Carries out what the member's `Transfers` decide: it starts each grant warm or cold, and has the app forget those that
 * have ended. A start goes from its source's OfferClient to the StateQueue, and from there to the DeleteQueue if it is cold.
 */
export class Starter implements TransferHooks {
  readonly offers: OfferServer;
  /** By shard: the work that is still wanted. A queued item that is missing here was cancelled. No shard is in both. */
  private readonly starts = new Map<number, Start>();
  private readonly forgets = new Map<number, Deletion>();
  /** By shard: the PUT or DELETE that the app has now, and what waits for it. The app gets one at a time. */
  private readonly appCalls = new Map<number, { cancel?: Cancel; next?: () => void }>();
  /** By the source's member id. */
  private readonly clients = new Map<string, OfferClient>();
  private readonly states = new StateQueue<Arrival>(
    (arrival) => this.receive(arrival),
    ({ start }) => this.onFailed(start, new TransferFailed('late', 'other shards took all the time')),
  );
  private readonly deletes = new DeleteQueue<Deletion>((deletion) => this.delete(deletion));
  private forgetWait: { untilMs: number; done: AbortController } | undefined;
  private willNotify = false;
  private readonly warn: Warn;

  constructor(private readonly options: StarterOptions) {
    this.offers = new OfferServer(options);
    this.warn = throttledWarning(options.log);
  }

  hasRecords(shard: number): boolean {
    return this.options.idempotency.hasRecords(shard);
  }

  onStart(start: Start): void {
    const { shard, source, transfer, deadlineMs } = start;
    // The grant begins with a PUT or a DELETE of its own, which an earlier grant's must not follow.
    this.dropForget(shard);
    this.starts.set(shard, start);
    if (typeof source === 'string') this.startCold(start, source);
    else if (source.id !== this.options.membership.member.id) this.clientOf(source).ask(start);
    else if (!transfer) this.startCold(start, 'not_offered');
    else this.queueArrival({ shard, sourceId: source.id, untilMs: deadlineMs, start, transfer });
  }

  onStartCancelled(shard: number): void {
    const source = this.starts.get(shard)?.source;
    if (typeof source === 'object') this.clients.get(source.id)?.cancel(shard);
    this.starts.delete(shard);
    this.appCalls.get(shard)?.cancel?.abort();
    this.options.membership.onShardChanged(shard);
    this.notifySoon();
  }

  onOfferEnded(shard: number): void {
    this.offers.stopReading(shard);
    this.notifySoon();
  }

  onForget({ shard, epoch }: Grant, transfer: Transfer, timeoutMs: number): void {
    if (!this.starts.has(shard)) {
      const deletion: Deletion = { shard, epoch, transfer, timeoutMs, result: 'none', failures: 0 };
      this.forgets.set(shard, deletion);
      this.queueDelete(deletion);
    }
    const untilMs = monotonicMs() + FORGET_WAIT_MS;
    if (this.forgetWait) this.forgetWait.untilMs = untilMs;
    else void this.waitForForgets(untilMs);
  }

  private clientOf(source: AssignedMember): OfferClient {
    const known = this.clients.get(source.id);
    if (known) return known;
    const client: OfferClient = new OfferClient({
      peers: this.options.peers,
      set: this.options.cache,
      source,
      onOffer: (start, offer, askedAtMs) => this.onOffer(start, source.id, client, offer, askedAtMs),
      onFailed: (start, error) => this.onFailed(start, error),
    });
    for (const id of this.clients.keys())
      if (!this.options.cache.current?.members.some((member) => member.id === id)) this.clients.delete(id);
    this.clients.set(source.id, client);
    return client;
  }

  private onOffer(
    start: Start,
    sourceId: string,
    client: OfferClient,
    offer: ListedOffer,
    askedAtMs: number,
  ): void {
    const { shard, transfer, deadlineMs } = start;
    try {
      this.options.idempotency.importRecords(shard, offer.records, askedAtMs);
    } catch (error) {
      return this.onFailed(start, new TransferFailed('unreachable', messageOf(error)));
    }
    if (!transfer || offer.stateMs === undefined) return this.startCold(start, 'not_offered');
    const untilMs = Math.min(deadlineMs, askedAtMs + offer.stateMs);
    this.queueArrival({ shard, sourceId, untilMs, start, transfer, client });
  }

  private queueArrival(arrival: Arrival): void {
    this.whenAppIsFree(arrival.shard, () => {
      if (this.isWanted(arrival.start)) this.states.add(arrival);
    });
  }

  private async receive(arrival: Arrival): Promise<void> {
    const { appState, membership, metrics, log } = this.options;
    const { shard, start, transfer, client } = arrival;
    const { exits } = membership.member.app;
    if (!this.isWanted(start)) return;
    const cancel = new Cancel();
    const timer = callAt(arrival.untilMs, () => cancel.abort());
    let state: State | undefined;
    this.appCalls.set(shard, { cancel });
    try {
      state = await (client ? client.state(start, cancel) : this.fromSelf(start, cancel));
      const lostParts = await appState.write(start, transfer, state, cancel);
      if (exits !== membership.member.app.exits) throw new TransferFailed('refused', 'the app has restarted');
      if (lostParts !== undefined)
        log.warn({ shard, lostParts }, 'a shard starts with only a part of its state');
      this.finish(start, lostParts === undefined ? 'warm' : 'incomplete');
    } catch (error) {
      const result = error instanceof TransferFailed ? error.result : 'unreachable';
      this.onFailed(start, new TransferFailed(cancel.aborted ? 'late' : result, messageOf(error)));
    } finally {
      if (state) metrics.transferBytes.inc({ direction: 'in' }, state.body.receivedBytes);
      clearTimeout(timer);
      cancel.abort();
      this.onAppFree(shard);
    }
  }

  /** The PUT overwrites what is on offer, so the offer ends here, whatever becomes of the grant. */
  private async fromSelf(start: Start, cancel: Cancel): Promise<State> {
    const { membership, appState } = this.options;
    // The member's own change must end first.
    await Promise.resolve();
    const offer = this.isWanted(start) && membership.change(({ transfers }) => transfers.take(start.shard));
    if (!offer || !offer.state) throw new TransferFailed('not_offered', "this pod's own offer has ended");
    const timer = callAt(offer.untilMs, () => cancel.abort());
    cancel.whenAborted(() => clearTimeout(timer));
    return appState.read(offer, offer.state, cancel);
  }

  private onFailed(start: Start, { result, message }: TransferFailed): void {
    const { shard, source, transfer } = start;
    if (!this.isWanted(start)) return;
    if (!ORDINARY_STARTS.includes(result))
      this.options.log.warn(
        { shard, from: typeof source === 'string' ? undefined : source.pod, result },
        `${transfer ? 'a shard starts cold' : "a shard's idempotency records did not come"}: ${message}`,
      );
    this.startCold(start, result);
  }

  /** Until the app has forgotten what it had, serving the shard could serve stale state. */
  private startCold(start: Start, result: StartResult): void {
    const { shard, epoch, transfer, timeoutMs } = start;
    if (transfer) this.queueDelete({ shard, epoch, transfer, timeoutMs, start, result, failures: 0 });
    else queueMicrotask(() => this.finish(start, result));
  }

  private queueDelete(deletion: Deletion): void {
    if (!this.isDue(deletion)) return;
    this.whenAppIsFree(deletion.shard, () => {
      if (this.isDue(deletion)) this.deletes.add(deletion, deletion.start !== undefined);
    });
  }

  private async delete(deletion: Deletion): Promise<void> {
    const { appState, membership, log } = this.options;
    const { shard, epoch, transfer, timeoutMs, start, result } = deletion;
    const { member } = membership;
    if (!this.isDue(deletion)) return;
    if (!start && (member.hasGrant(shard) || member.app.health === 'closed')) return this.dropForget(shard);
    this.appCalls.set(shard, {});
    const { exits } = member.app;
    try {
      await appState.delete(deletion, transfer, timeoutMs);
      // If the app has restarted meanwhile, it may have been the last process that answered.
      if (start && exits !== member.app.exits) this.queueDelete(deletion);
      else if (start) this.finish(start, result);
    } catch (error) {
      if (!start) {
        membership.change(({ transfers }) => transfers.onForgetFailed(deletion, transfer));
        return log.debug({ shard, epoch }, `the app did not forget a shard: ${messageOf(error)}`);
      }
      const call = `DELETE ${transfer.path}/${shard}`;
      this.warn({ shard }, `a shard is not served until the app takes ${call}: ${messageOf(error)}`);
      this.retryLater(deletion);
    } finally {
      if (this.forgets.get(shard) === deletion) this.dropForget(shard);
      this.onAppFree(shard);
    }
  }

  private retryLater(deletion: Deletion): void {
    const delayMs = backoffMs(++deletion.failures, MAX_DELETE_DELAY_MS, Math.random());
    setTimeout(() => this.queueDelete(deletion), delayMs).unref();
  }

  private finish(start: Start, result: StartResult): void {
    const { membership, metrics, log } = this.options;
    const { shard, source, transfer, timeoutMs, deadlineMs } = start;
    if (!this.isWanted(start)) return;
    this.starts.delete(shard);
    membership.change((member, nowMs) => member.started(start, transfer && result, nowMs));
    membership.onShardChanged(shard);
    if (typeof source === 'object') this.clients.get(source.id)?.finish(start, result);
    if (!transfer) return;
    metrics.starts.inc({ result });
    metrics.transferSeconds.observe((monotonicMs() - deadlineMs + timeoutMs) / 1000);
    log.debug({ shard, result }, 'started a shard');
  }

  private isWanted(start: Start): boolean {
    return this.starts.get(start.shard) === start;
  }

  private isDue(deletion: Deletion): boolean {
    return deletion.start ? this.isWanted(deletion.start) : this.forgets.get(deletion.shard) === deletion;
  }

  /** Only a shard's latest task is wanted, so it replaces any that waits. */
  private whenAppIsFree(shard: number, next: () => void): void {
    const call = this.appCalls.get(shard);
    if (call) call.next = next;
    else next();
  }

  private onAppFree(shard: number): void {
    const next = this.appCalls.get(shard)?.next;
    this.appCalls.delete(shard);
    next?.();
  }

  private dropForget(shard: number): void {
    if (this.forgets.delete(shard) && this.forgets.size === 0) this.forgetWait?.done.abort();
  }

  private async waitForForgets(untilMs: number): Promise<void> {
    const wait = { untilMs, done: new AbortController() };
    this.forgetWait = wait;
    // The member's own change must end first.
    await Promise.resolve();
    while (this.forgets.size > 0 && monotonicMs() < wait.untilMs) {
      wait.done = new AbortController();
      await sleep(wait.untilMs - monotonicMs(), wait.done.signal);
    }
    this.forgetWait = undefined;
    this.options.membership.change(({ transfers }) => transfers.forgotten());
  }

  /** Wakes the Lease loop and any drain, once the member's own change is over. */
  private notifySoon(): void {
    if (this.willNotify) return;
    this.willNotify = true;
    queueMicrotask(() => {
      this.willNotify = false;
      this.options.membership.changed.notifyAll();
    });
  }
}
