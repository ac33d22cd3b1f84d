import { Problem } from '../../core/errors.js';
import type { BodyStream } from '../../core/http/body-stream.js';
import type { Offer } from '../../core/member/transfers.js';
import { shardsOf } from '../../core/resource/moves.js';
import type { StartResult } from '../../core/resource/transfers.js';
import { HEADER } from '../../core/http/headers.js';
import { Cancel } from '../../runtime/cancel.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Logger } from '../../runtime/log.js';
import { Semaphore } from '../../runtime/semaphore.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { SidecarMetrics } from '../metrics/metrics.js';
import type { MemberKey } from '../auth/member-key.js';
import type { Idempotency } from '../routing/idempotency.js';
import { ownResponse, type HttpResponse, type IncomingRequest } from '../transport/messages.js';
import { TransferFailed, type AppState } from './app-state.js';
import { encodeOffers, type ListedOffer } from './offer-list.js';

/** GET `SHARD/records`, then GET `SHARD/state`, then DELETE `SHARD/offer`. The first and the last may list more shards. */
export const OFFER_PATH = '/v1/peer/transfer/';
/** Their ranges must fit in a header. */
export const MAX_SHARDS_PER_CALL = 2048;
const OFFER_CALL = /^(GET (\d{1,5})\/(records|state)|DELETE (\d{1,5})\/offer)$/;
/** How long to wait for our own watch to show the taker's grant. */
const CATCH_UP_MS = 1000;
/** Each can hold 1 MiB for a slow taker, and the peer port closes connections that hold too much together. */
const READS_AT_ONCE = 16;

export interface OfferServerOptions {
  podUid: string;
  cache: AssignmentCache;
  membership: Membership;
  key: MemberKey;
  idempotency: Idempotency;
  appState: AppState;
  metrics: SidecarMetrics;
  log: Logger;
}

const cold = (result: StartResult): HttpResponse => ownResponse(410, [HEADER.startResult, result]);

/** The old owner's side of a transfer. It answers only the member that the shard has gone to. */
export class OfferServer {
  /** By shard: stops the GET that is under way. */
  private readonly reads = new Map<number, Cancel>();
  private readonly permits = new Semaphore(READS_AT_ONCE);

  constructor(private readonly options: OfferServerOptions) {}

  handles(url: string): boolean {
    return url.startsWith(OFFER_PATH);
  }

  async serve(request: IncomingRequest): Promise<HttpResponse> {
    const { podUid, cache, membership, key, idempotency } = this.options;
    const match = OFFER_CALL.exec(`${request.method} ${request.url.slice(OFFER_PATH.length)}`);
    if (!match) throw new Problem('not_found', 'a transfer has no such call');
    const [named, epoch] = [Number(match[2] ?? match[4]), Number(request.header(HEADER.epoch))];
    const isKnown = (): boolean => epoch <= (cache.current?.lastEpoch ?? 0);
    if (!(await cache.changed.waitFor(isKnown, CATCH_UP_MS)))
      throw new Problem('not_ready', 'this sidecar has not seen the grant yet');
    const { transfers } = membership.member;
    const signer = key.signerOf(request.header(HEADER.memberProof), podUid, cache.current);
    const isTaker = (shard: number): boolean => signer === transfers.takerOf({ shard, epoch })?.keyHash;
    const list = match[3] === 'state' ? undefined : request.header(HEADER.shards);
    // Some of a list's shards may have moved on already.
    const shards = (list === undefined ? [named] : shardsOf({ shards: list })).slice(0, MAX_SHARDS_PER_CALL);
    if (signer === undefined || !shards.some(isTaker))
      throw new Problem('forbidden', "only the shard's owner may take its state");
    request.admit();

    const nowMs = monotonicMs();
    membership.member.advance(nowMs);
    const offers = shards.filter(isTaker).flatMap((shard) => transfers.offerFor({ shard, epoch }) ?? []);
    if (request.method === 'DELETE') {
      const result = request.header(HEADER.startResult);
      membership.change(() => offers.forEach(({ shard }) => transfers.withdraw(shard, result)));
      return ownResponse(200, []);
    }
    const listed = ({ shard, state, untilMs }: Offer): ListedOffer => ({
      shard,
      stateMs: state && Math.floor(untilMs - nowMs),
      records: idempotency.exportRecords(shard),
    });
    if (list !== undefined)
      return ownResponse(200, [HEADER.shards, 'true'], encodeOffers(offers.map(listed)));
    const [offer] = offers;
    if (!offer) return cold('late');
    if (match[3] === 'state') return this.sendState(offer, request);
    const { stateMs, records } = listed(offer);
    return ownResponse(200, stateMs === undefined ? [] : [HEADER.stateMs, `${stateMs}`], records);
  }

  /** The app is about to be told to forget the shard, or to start it anew. */
  stopReading(shard: number): void {
    this.reads.get(shard)?.abort();
    this.reads.delete(shard);
  }

  private async sendState(offer: Offer, request: IncomingRequest): Promise<HttpResponse> {
    const { appState, metrics, log } = this.options;
    const { shard } = offer;
    if (!offer.state) return cold('late');
    this.stopReading(shard);
    const cancel = new Cancel();
    this.reads.set(shard, cancel);
    request.listener = { onClosed: () => cancel.abort() };
    if (request.isClosed) cancel.abort();
    // Making a signal would be a large part of a small state's cost.
    const releasePermit = await this.permits.take(this.permits.hasRoom ? undefined : cancel.signal);
    let sending: BodyStream | undefined;
    // `cancel` also fires when the response has ended, so the permit is always given back.
    cancel.whenAborted(() => {
      releasePermit();
      sending?.abort('the offer has ended');
    });
    try {
      const { headers, body } = await appState.read(offer, offer.state, cancel);
      body.onClose(() => {
        metrics.transferBytes.inc({ direction: 'out' }, body.receivedBytes);
        offer.isDelivered = body.isComplete;
      });
      sending = body;
      if (cancel.aborted) body.abort('the offer has ended');
      return { status: 200, statusMessage: undefined, headers, body, trailers: undefined };
    } catch (error) {
      if (!(error instanceof TransferFailed)) throw error;
      if (cancel.aborted) return cold('late');
      offer.isDelivered = error.result === 'none';
      if (error.result !== 'none') log.warn({ shard }, `the app gave no state: ${error.message}`);
      return cold(error.result);
    }
  }
}
