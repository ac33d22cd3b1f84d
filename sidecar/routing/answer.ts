import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable, type Duplex } from 'node:stream';
import {
  endToEnd,
  HEADER,
  headerValue,
  withoutHeaders,
  type RawHeaders,
} from '../../core/routing/headers.js';
import { NO_BYTES } from './call.js';

/** An answer whose head has arrived. Whoever gets one must read its body or destroy it. */
export interface Answer {
  status: number;
  statusMessage: string | undefined;
  headers: RawHeaders;
  /** After a 101, the upgraded connection. */
  body: Readable;
  /** What this pod's app said of a session. It is not passed on as it is. */
  session?: { id: string | undefined; isOver: boolean };
}

/** Of our own headers, those that a peer's answer keeps. */
const FOR_THE_CALLER = new Set<string>([HEADER.replayed, HEADER.error, HEADER.session, HEADER.sessionEnd]);

export function answerFrom(message: IncomingMessage, fromPeer: boolean, upgraded?: Duplex): Answer {
  const headers = endToEnd(message.rawHeaders);
  if (fromPeer) headers.push(...withoutHeaders(message.rawHeaders, (name) => !FOR_THE_CALLER.has(name)));
  if (upgraded) headers.push('Connection', 'Upgrade', 'Upgrade', message.headers.upgrade ?? '');
  const { [HEADER.session]: id, [HEADER.sessionEnd]: end } = message.headers;
  return {
    session: fromPeer ? undefined : { id: id as string | undefined, isOver: end !== undefined },
    status: message.statusCode ?? 502,
    statusMessage: message.statusMessage,
    headers,
    body: upgraded ?? message,
  };
}

export function bodyOf(bytes: Buffer): Readable {
  return Readable.from([bytes], { objectMode: false });
}

/** A WebSocket or an event stream has no end to wait for. */
export function isOpenEnded({ status, headers }: Answer): boolean {
  return status === 101 || /^text\/event-stream/i.test(headerValue(headers, 'content-type') ?? '');
}

export function hasKnownLength({ headers }: Answer): boolean {
  return headerValue(headers, 'content-length') !== undefined;
}

export function whenClosed(body: Readable, callback: () => void): void {
  if (body.closed) callback();
  else body.once('close', callback);
}

/** When the app is done with the call, so that the next one may have its turn. */
export function whenOver(answer: Answer, callback: () => void): void {
  if (isOpenEnded(answer)) callback();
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
  if (response.destroyed || response.socket?.destroyed) return void body.destroy();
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
