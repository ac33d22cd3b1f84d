import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable, type Duplex } from 'node:stream';
import { endToEnd, HEADER, headerValue, type RawHeaders } from '../../core/routing/headers.js';
import { NO_BYTES } from './call.js';

/** An answer whose head has arrived. Whoever gets one must read its body or discard it. */
export interface Answer {
  status: number;
  statusMessage: string | undefined;
  headers: RawHeaders;
  /** Bytes if it has all arrived. After a 101, the upgraded connection. */
  body: Readable | Buffer;
  /** What this pod's app said of a session. It is not passed on as it is. */
  session?: { id: string | undefined; isOver: boolean };
}

/** Of our own headers, those that a peer's answer keeps. */
const FOR_THE_CALLER = new Map(
  [HEADER.replayed, HEADER.error, HEADER.session, HEADER.sessionEnd].map((name) => [name, true]),
);

export type Head = Pick<IncomingMessage, 'statusCode' | 'statusMessage' | 'rawHeaders'>;

/** A body up to this size is cheaper to copy behind its head, as text, than to write beside it. */
export const SMALL_WRITE_BYTES = 4096;

export function answerFrom(
  { statusCode = 502, statusMessage, rawHeaders }: Head,
  fromPeer: boolean,
  body: Answer['body'],
): Answer {
  const headers = endToEnd(rawHeaders, fromPeer ? FOR_THE_CALLER : undefined);
  const session = fromPeer
    ? undefined
    : {
        id: headerValue(rawHeaders, HEADER.session),
        isOver: headerValue(rawHeaders, HEADER.sessionEnd) !== undefined,
      };
  return { session, status: statusCode, statusMessage, headers, body };
}

export function streamOf(body: Answer['body']): Readable {
  return Buffer.isBuffer(body) ? Readable.from([body], { objectMode: false }) : body;
}

export function discard({ body }: Answer): void {
  if (!Buffer.isBuffer(body)) body.destroy();
}

/** A WebSocket or an event stream has no end to wait for. */
export function isOpenEnded({ status, headers }: Answer): boolean {
  return status === 101 || /^text\/event-stream/i.test(headerValue(headers, 'content-type') ?? '');
}

export function hasKnownLength({ headers }: Answer): boolean {
  return headerValue(headers, 'content-length') !== undefined;
}

export function whenClosed(body: Answer['body'], callback: () => void): void {
  if (Buffer.isBuffer(body) || body.closed) callback();
  else body.once('close', callback);
}

/** When the app is done with the call, so that the next one may have its turn. */
export function whenOver(answer: Answer, callback: () => void): void {
  if (Buffer.isBuffer(answer.body) || isOpenEnded(answer)) callback();
  else whenClosed(answer.body, callback);
}

function splice(caller: Duplex, { statusMessage, headers, body }: Answer): void {
  const upstream = body as Duplex;
  const lines = headers.map((text, index) => (index % 2 === 0 ? `${text}: ` : `${text}\r\n`));
  caller.write(`HTTP/1.1 101 ${statusMessage}\r\n${lines.join('')}\r\n`, 'latin1');
  for (const [from, to] of [
    [caller, upstream],
    [upstream, caller],
  ] as const) {
    from.pipe(to);
    whenClosed(from, () => (from.readableEnded ? to.end(() => to.destroy()) : to.destroy()));
  }
}

/** An answer that breaks off breaks the caller's connection too, so that it cannot pass for complete. */
export function relay(answer: Answer, response: ServerResponse): void {
  const { status, statusMessage, headers, body } = answer;
  if (response.destroyed || response.socket?.destroyed) return discard(answer);
  if (Buffer.isBuffer(body)) {
    response.writeHead(status, statusMessage, headers);
    return void (body.length <= SMALL_WRITE_BYTES
      ? response.end(body.toString('latin1'), 'latin1')
      : response.end(body));
  }
  if (status === 101 && response.socket) return splice(response.socket, answer);
  response.once('close', () => body.destroy());
  response.writeHead(status, statusMessage, headers);
  // Sends the head now, so that a stream's caller need not wait for its first byte.
  if (!hasKnownLength(answer)) response.write(NO_BYTES);
  body.once('end', () => {
    const { trailers } = body as Partial<IncomingMessage>;
    if (trailers) response.addTrailers(trailers);
  });
  whenClosed(body, () => body.readableEnded || response.destroy());
  body.pipe(response);
}
