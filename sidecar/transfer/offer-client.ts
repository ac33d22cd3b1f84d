import { messageOf } from '../../core/errors.js';
import { BodyStream, readWhole } from '../../core/http/body-stream.js';
import type { Grant } from '../../core/member/grant.js';
import type { Start } from '../../core/member/transfers.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { formatRanges } from '../../core/resource/ranges.js';
import { isStartResult, keepsState, type StartResult } from '../../core/resource/transfers.js';
import { HEADER, headerValue, type RawHeaders } from '../../core/http/headers.js';
import { REPLAY_LIMITS } from '../../core/routing/replays.js';
import { sleep } from '../../runtime/waiting.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { PeerClient } from '../routing/peer-client.js';
import { discard, type HttpResponse } from '../transport/messages.js';
import { stateIn, TransferFailed, type State } from './app-state.js';
import { decodeOffers, type ListedOffer } from './offer-list.js';
import { MAX_SHARDS_PER_CALL, OFFER_PATH } from './offer-server.js';

/** The source's sidecar answers for the records by itself, so one that takes longer is frozen or cut off. */
const MAX_RECORDS_WAIT_MS = 5000;
const RETRY_MS = 100;
/** Starts that end within this time are told of together. */
const FINISH_GAP_MS = 20;
/** All of a sidecar's records, as text. */
const MAX_RECORDS_BYTES = 2 * REPLAY_LIMITS.bytes;

export interface OfferClientOptions {
  peers: PeerClient;
  set: AssignmentCache;
  source: AssignedMember;
  /** `askedAtMs` is what the offer's times count from. */
  onOffer(start: Start, offer: ListedOffer, askedAtMs: number): void;
  onFailed(start: Start, error: TransferFailed): void;
}

/** A new owner's calls to one member that last acted for some of its shards. */
export class OfferClient {
  /** By shard: the starts that wait for their records. */
  private readonly asking = new Map<number, Start>();
  private readonly finished = new Set<Grant & { result: StartResult }>();
  private isAsking = false;
  private isFinishing = false;
  /** A sidecar of 0.2.0 answers for the shard in the path alone. */
  private takesLists = true;

  constructor(private readonly options: OfferClientOptions) {}

  /** The records have calls of their own, so no state holds them up. One of the two callbacks follows. */
  ask(start: Start): void {
    this.asking.set(start.shard, start);
    if (!this.isAsking) void this.askAll();
  }

  cancel(shard: number): void {
    this.asking.delete(shard);
  }

  /** Throws TransferFailed. */
  async state(grant: Grant, cancel: Cancel): Promise<State> {
    return stateIn(await this.get(grant, 'state', [], cancel));
  }

  /** If this is lost, the source finds out from the status, or at its deadline. */
  finish({ shard, epoch }: Grant, result: StartResult): void {
    this.finished.add({ shard, epoch, result });
    if (!this.isFinishing) void this.finishAll();
  }

  private async askAll(): Promise<void> {
    this.isAsking = true;
    // The rest of the status's grants are about to be added.
    await Promise.resolve();
    for (let heardAtMs = -Infinity; ;) {
      const batch = this.nextBatch(this.asking.values(), (first, other) => first.epoch === other.epoch);
      const [first] = batch;
      if (!first) break;
      const dueAtMs = ({ deadlineMs, timeoutMs }: Start): number => {
        const silentSinceMs = Math.max(heardAtMs, deadlineMs - timeoutMs);
        return Math.min(deadlineMs, silentSinceMs + Math.min(MAX_RECORDS_WAIT_MS, timeoutMs / 2));
      };
      try {
        await this.askFor(first, batch, dueAtMs(first));
        heardAtMs = monotonicMs();
      } catch (cause) {
        const error = new TransferFailed('unreachable', messageOf(cause));
        const { set, source } = this.options;
        const nowMs = monotonicMs();
        for (const start of this.asking.values())
          if (nowMs >= dueAtMs(start) || set.current?.transfers.get(start.shard) !== source.id)
            this.fail(start, error);
        if (this.asking.size > 0) await sleep(RETRY_MS);
      }
    }
    this.isAsking = false;
  }

  /** Throws if the call is worth repeating. */
  private async askFor(first: Start, batch: Start[], dueAtMs: number): Promise<void> {
    const askedAtMs = monotonicMs();
    const cancel = new Cancel();
    const timer = callAt(dueAtMs, () => cancel.abort());
    try {
      const { headers, body } = await this.get(first, 'records', this.listOf(batch), cancel);
      if (body instanceof BodyStream) cancel.whenAborted(() => body.abort('the records came too slowly'));
      const bytes = body instanceof BodyStream ? (await readWhole(body, MAX_RECORDS_BYTES))?.body : body;
      if (!bytes) throw new Error('the records are too large');
      this.takesLists = headerValue(headers, HEADER.shards) !== undefined;
      if (this.takesLists) return this.settle(batch, decodeOffers(bytes), askedAtMs);
      const leftMs = headerValue(headers, HEADER.stateMs);
      const stateMs = leftMs === undefined ? undefined : Number(leftMs);
      this.settle([first], [{ shard: first.shard, stateMs, records: bytes }], askedAtMs);
    } catch (error) {
      if (!(error instanceof TransferFailed) || error.result === 'unreachable') throw error;
      this.fail(first, error);
    } finally {
      clearTimeout(timer);
    }
  }

  private settle(starts: Start[], offers: ListedOffer[], askedAtMs: number): void {
    const byShard = new Map(offers.map((offer) => [offer.shard, offer]));
    let lapsed: TransferFailed | undefined;
    for (const start of starts) {
      const offer = byShard.get(start.shard);
      if (!offer) {
        lapsed ??= this.noState('late');
        this.fail(start, lapsed);
      } else if (this.takeOut(start)) this.options.onOffer(start, offer, askedAtMs);
    }
  }

  private fail(start: Start, error: TransferFailed): void {
    if (this.takeOut(start)) this.options.onFailed(start, error);
  }

  /** Returns false if it was cancelled meanwhile. */
  private takeOut(start: Start): boolean {
    return this.asking.get(start.shard) === start && this.asking.delete(start.shard);
  }

  private async finishAll(): Promise<void> {
    this.isFinishing = true;
    for (;;) {
      const batch = this.nextBatch(this.finished, (a, b) => a.epoch === b.epoch && a.result === b.result);
      const [first] = batch;
      if (!first) break;
      for (const each of batch) this.finished.delete(each);
      const headers = [HEADER.startResult, first.result, ...this.listOf(batch)];
      // After a failure the rest are dropped: each would wait as long for the silent source, and more would pile up.
      await this.send('DELETE', first, 'offer', headers).then(discard, () => this.finished.clear());
      if (this.takesLists && this.finished.size < MAX_SHARDS_PER_CALL) await sleep(FINISH_GAP_MS);
    }
    this.isFinishing = false;
  }

  /** As many of the first items as one call can be about. */
  private nextBatch<T>(items: Iterable<T>, goTogether: (first: T, other: T) => boolean): T[] {
    const maxLength = this.takesLists ? MAX_SHARDS_PER_CALL : 1;
    const batch: T[] = [];
    for (const item of items) {
      const [first = item] = batch;
      if (batch.length === maxLength) break;
      if (goTogether(first, item)) batch.push(item);
    }
    return batch;
  }

  private listOf(batch: Grant[]): RawHeaders {
    return [HEADER.shards, formatRanges(batch.map(({ shard }) => shard))];
  }

  private noState(result: StartResult): TransferFailed {
    return new TransferFailed(result, `${this.options.source.pod} has no state to give`);
  }

  private async get(grant: Grant, part: string, headers: RawHeaders, cancel: Cancel): Promise<HttpResponse> {
    const response = await this.send('GET', grant, part, headers, cancel).catch((error: unknown) => {
      throw new TransferFailed('unreachable', messageOf(error));
    });
    if (response.status === 200) return response;
    discard(response);
    const result = headerValue(response.headers, HEADER.startResult);
    throw isStartResult(result) && !keepsState(result)
      ? this.noState(result)
      : new TransferFailed('unreachable', `${this.options.source.pod} answered ${response.status}`);
  }

  private send(
    method: string,
    { shard, epoch }: Grant,
    part: string,
    headers: RawHeaders,
    cancel?: Cancel,
  ): Promise<HttpResponse> {
    const { peers, set, source } = this.options;
    return peers.ask(set, source, {
      method,
      path: `${OFFER_PATH}${shard}/${part}`,
      headers: [HEADER.epoch, `${epoch}`, ...headers],
      silenceMs: cancel ? Infinity : MAX_RECORDS_WAIT_MS,
      cancels: cancel ? [cancel] : [],
    });
  }
}
