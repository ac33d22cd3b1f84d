import { BodyStream } from '../../core/http/body-stream.js';
import { FRAME, LINK_PROTOCOL, MAX_STREAM_ID, type Frame } from '../../core/http/link-frames.js';
import { MAX_STALLED_BYTES } from '../../core/routing/capacity.js';
import type { RawHeaders } from '../../core/http/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import { CONNECT_TIMEOUT_MS, PendingRequests, type PendingRequest } from './pending-request.js';
import { Link, LinkStream, readHead, type LinkStreamListener } from './link.js';
import {
  bodilessRequest,
  discard,
  NotDelivered,
  type HttpResponse,
  type OutgoingRequest,
  type Transport,
} from './messages.js';

/** A link that is silent this long after a request is pinged, and takes no new ones while the ping is overdue. */
const PING_AFTER_MS = 200;
const PING_OVERDUE_MS = 800;
/** How long a replaced link has to speak again. A peer that was only stalled answers on both at about the same time. */
const REPLACED_SILENCE_MS = 3000;
const STATUS = /^[1-9]\d\d$/;

/** The sending end of one link. */
export class LinkClient implements Transport {
  private readonly pendingRequests = new PendingRequests();
  private readonly link = new Link(({ type }) => {
    if (type !== FRAME.ping) throw new Error('a request came from the receiver');
  });
  private lastId = 0;
  private pingTimer: NodeJS.Timeout | undefined;
  private ping: { reads: number; atMs: number } | undefined;
  private defaults: RawHeaders | undefined;

  /** Asks for the upgrade. Whoever accepts the response must hand it to `start`, and otherwise discard it. */
  open(transport: Transport, path: string, headers: RawHeaders): Promise<HttpResponse> {
    const request = bodilessRequest({
      method: 'GET',
      path,
      headers: ['Connection', 'Upgrade', 'Upgrade', LINK_PROTOCOL, ...headers],
      silenceMs: CONNECT_TIMEOUT_MS,
    });
    const caller = { openBody: () => this.link.output, inform: () => undefined };
    return transport.send({ ...request, isUpgrade: true, caller });
  }

  start(response: HttpResponse, idleMs: number): void {
    const { link } = this;
    if (response.body instanceof BodyStream) link.read(response.body);
    else discard(response);
    // Only the sender closes an idle link, so no request can cross the close.
    let seenId = 0;
    let idleSinceMs = monotonicMs();
    const timer = setInterval(() => {
      if (link.streams.size > 0 || seenId !== this.lastId) {
        seenId = this.lastId;
        idleSinceMs = monotonicMs();
      } else if (monotonicMs() >= idleSinceMs + idleMs) this.destroy();
    }, idleMs / 4).unref();
    link.output.onClose(() => clearInterval(timer));
  }

  /** Whether it can take a new request. */
  get isUsable(): boolean {
    return !this.link.isClosed && this.lastId < MAX_STREAM_ID && !this.isSilent;
  }

  /** A ping is overdue. The peer may be frozen or the connection dropped, and a request sent now could never be repeated. */
  private get isSilent(): boolean {
    const { ping } = this;
    return ping?.reads === this.link.reads && monotonicMs() >= ping.atMs + PING_OVERDUE_MS;
  }

  /** Another link to the same peer has opened. If this one stays silent, TCP would take minutes to give it up. */
  onReplaced(): void {
    setTimeout(() => {
      if (this.isSilent) this.link.close('the connection has gone silent');
    }, REPLACED_SILENCE_MS).unref();
  }

  /** Headers, with names in lower case, that count for all later requests. They are sent when the array is a new one. */
  setDefaults(headers: RawHeaders): void {
    if (headers === this.defaults) return;
    this.defaults = headers;
    this.link.send(FRAME.defaults, 0, headers);
  }

  send(request: OutgoingRequest): Promise<HttpResponse> {
    const { link } = this;
    if (!this.isUsable) return Promise.reject(new NotDelivered('the link is closed or silent'));
    if (link.output.queuedBytes > MAX_STALLED_BYTES / 8)
      return Promise.reject(new NotDelivered('the peer is not reading'));
    this.pingIfSilent();
    return this.pendingRequests.begin(request, (pending) => void new RoundTrip(pending, link, ++this.lastId));
  }

  failPending(reason: string): void {
    this.pendingRequests.failAll(reason);
  }

  /** Closes the link, unless it has something left to send or to receive. */
  finishIfIdle(): void {
    if (this.link.streams.size === 0) this.link.finish();
  }

  destroy(): void {
    this.link.close('the connection was closed');
  }

  private pingIfSilent(): void {
    const { link } = this;
    const { reads } = link;
    if (this.pingTimer || this.ping?.reads === reads) return;
    this.pingTimer = setTimeout(() => {
      this.pingTimer = undefined;
      if (link.reads === reads) {
        this.ping = { reads, atMs: monotonicMs() };
        link.send(FRAME.ping, 0);
      } else if (this.pendingRequests.size > 0) this.pingIfSilent();
    }, PING_AFTER_MS).unref();
  }
}

class RoundTrip implements LinkStreamListener {
  private readonly stream: LinkStream;
  /** Until the response's head has come. */
  private pending: PendingRequest | undefined;
  private readonly writesBefore: number;

  constructor(
    pending: PendingRequest,
    private readonly link: Link,
    id: number,
  ) {
    const { method, path, headers, whole, isUpgrade } = pending.request;
    this.stream = new LinkStream(link, id, this);
    this.pending = pending;
    this.writesBefore = link.writes;
    pending.isSent = true;
    pending.onAbort = this.stream;
    const isBodySent = link.sendHead(
      FRAME.request,
      id,
      [method, path],
      headers,
      isUpgrade ? undefined : whole,
    );
    if (isBodySent) this.stream.endSending();
  }

  onInvited(): void {
    if (!this.pending) return;
    const { whole, isUpgrade, caller } = this.pending.request;
    const body = whole && !isUpgrade ? BodyStream.of(whole.body, whole.trailers) : caller.openBody();
    this.stream.sendBody(body, 'request');
  }

  onProgress(): void {
    this.pending?.noteProgress();
  }

  onResponse(frame: Frame): void {
    const { pending, stream } = this;
    const { first, second, headers, whole } = readHead(frame);
    if (!pending || !STATUS.test(first)) throw new Error('a response is malformed');
    const [status, statusMessage] = [Number(first), second === '' ? undefined : second.slice(1)];
    if (status < 200 && status !== 101) {
      pending.noteProgress();
      return pending.request.caller.inform({ status, statusMessage, headers });
    }
    this.pending = undefined;
    const body = whole?.body ?? stream.receiveBody('response');
    if (!stream.isInvited) stream.endSending();
    if (whole) stream.endReceiving();
    pending.onResponse({ status, statusMessage, headers, body, trailers: whole?.trailers });
  }

  onOver(reason = 'the peer gave the call up'): void {
    const { pending, link } = this;
    if (!pending) return;
    // If the link closed before its next write, the request never left.
    if (link.isClosed && link.writes === this.writesBefore) pending.isSent = false;
    pending.fail(reason);
  }
}
