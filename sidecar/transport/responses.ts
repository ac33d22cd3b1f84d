import { ByteCollector } from '../../core/data/bytes.js';
import { ERRORS, type ErrorCode, type ProblemBody } from '../../core/errors.js';
import { BodyStream } from '../../core/http/body-stream.js';
import { BETWEEN_READS, ServerSentEvents, WebSocketFrames } from '../../core/http/boundaries.js';
import { endToEnd, headerValue } from '../../core/http/headers.js';
import type { HttpResponse } from './messages.js';

/** How long a subscription that is to end may take to finish the message that is passing. */
const LAST_MESSAGE_MS = 2000;
/** Of the app's reply to a request that the sidecar makes for itself. */
export const MAX_REPLY_BYTES = 64 * 1024;
const REPLY_WAIT_MS = 2000;

/** Takes the last hop's headers off a response. `overrides` is as for `endToEnd`. */
export function passOn(response: HttpResponse, overrides?: ReadonlyMap<string, boolean>): HttpResponse {
  const { status, statusMessage, headers: given, body, trailers } = response;
  const headers = endToEnd(given, overrides);
  if (status === 101) headers.push('Connection', 'Upgrade', 'Upgrade', headerValue(given, 'upgrade') ?? '');
  return { status, statusMessage, headers, body, trailers };
}

/**
 * Resolves to as much of the app's reply as comes in time. Use it even for a body that nobody needs:
 * to discard that would reset the connection under an app that writes the head first, and the app would log an error.
 */
export function readReply({ body }: HttpResponse, waitMs = REPLY_WAIT_MS): Promise<Buffer> {
  if (!(body instanceof BodyStream)) return Promise.resolve(body);
  return new Promise((resolve) => {
    const collected = new ByteCollector(Infinity);
    const end = (): false => {
      clearTimeout(timer);
      body.cancel();
      resolve(collected.bytes);
      return false;
    };
    const timer = setTimeout(end, waitMs);
    const write = (chunk: Buffer): boolean => {
      collected.add(chunk);
      return collected.length < MAX_REPLY_BYTES || end();
    };
    body.pipeTo({ write, end, fail: end });
  });
}

/** The cause in an error that a sidecar has made. */
export function detailOf({ body }: HttpResponse, code: ErrorCode): string {
  try {
    return (JSON.parse(Buffer.isBuffer(body) ? body.toString() : '') as ProblemBody).detail;
  } catch {
    return ERRORS[code]?.title ?? code;
  }
}

export function hasKnownLength({ headers, body }: HttpResponse): boolean {
  return !(body instanceof BodyStream) || headerValue(headers, 'content-length') !== undefined;
}

export function isEventStream(response: HttpResponse): boolean {
  return (
    !hasKnownLength(response) &&
    /^text\/event-stream/i.test(headerValue(response.headers, 'content-type') ?? '')
  );
}

/** A WebSocket or an event stream may have no end to wait for. */
export function isOpenEnded(response: HttpResponse): boolean {
  return response.status === 101 || isEventStream(response);
}

export function whenClosed({ body }: HttpResponse, callback: () => void): void {
  if (body instanceof BodyStream) body.onClose(callback);
  else callback();
}

/** When the app is done with the call, so that the next one may have its turn. */
export function whenOver(response: HttpResponse, callback: () => void): void {
  if (isOpenEnded(response)) callback();
  else whenClosed(response, callback);
}

/** A WebSocket, an event stream that a GET opened, or the SDK's `wait`. Its client expects to connect again when it ends. */
export class Subscription {
  constructor(
    { status, headers }: HttpResponse,
    private readonly download: BodyStream,
    private readonly upload: BodyStream | undefined,
  ) {
    const isEncoded = (headerValue(headers, 'content-encoding') ?? 'identity') !== 'identity';
    if (status === 101) download.follow(new WebSocketFrames('server'));
    else download.follow(isEncoded ? BETWEEN_READS : new ServerSentEvents());
  }

  /** Ends it cleanly for both ends, or else breaks it off once the wait is over. */
  close(waitMs = LAST_MESSAGE_MS): void {
    const streams = this.upload ? [this.upload, this.download] : [this.download];
    for (const stream of streams) stream.endAtBoundary();
    if (streams.every(({ isClosed }) => isClosed)) return;
    const cut = (): void => streams.forEach((stream) => stream.abort('the subscription was ended'));
    if (waitMs === 0) cut();
    else setTimeout(cut, waitMs).unref();
  }

  /** When nothing more passes either way. */
  onClose(callback: () => void): void {
    const { download, upload } = this;
    download.onClose(upload ? () => upload.onClose(callback) : callback);
  }
}
