import { request as httpRequest, type Agent, type ClientRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest, Agent as TlsAgent } from 'node:https';
import type { Duplex } from 'node:stream';
import { messageOf, Problem } from '../../core/errors.js';
import { MAX_FORWARDED_HEADER_BYTES } from '../../core/limits.js';
import { HEADER, type RawHeaders } from '../../core/routing/headers.js';
import { answerFrom, type Answer } from './answer.js';
import { NO_BYTES, NotDelivered, NotTakenByApp, type Call } from './call.js';

const CONNECT_TIMEOUT_MS = 2000;
/** An app that knows nothing of 100 Continue gets the body after this long, as it would from curl. */
const CONTINUE_TIMEOUT_MS = 1000;

export interface Hop {
  agent: Agent;
  host: string;
  port: number;
  path: string;
  /** Added to the caller's own. */
  headers: RawHeaders;
  isPeer: boolean;
  /** The longest silence before the answer's head. 0 waits for as long as the connection lasts. */
  silenceMs: number;
  signal: AbortSignal | undefined;
}

/** The other end could not be connected to. */
export class Unreachable extends NotDelivered {}

function sendBody(outgoing: ClientRequest, call: Call, { isPeer }: Hop): void {
  if (call.body) return void outgoing.end(call.body);
  let timer: NodeJS.Timeout | undefined;
  const cancel = (): void => {
    clearTimeout(timer);
    outgoing.off('continue', begin);
  };
  const begin = (): void => {
    cancel();
    const body = call.openBody();
    body.pipe(outgoing);
    body.once('close', () => body.readableEnded || outgoing.destroy());
    // If the app answers early, the caller must still be able to finish sending.
    outgoing.once('close', () => body.unpipe(outgoing).resume());
  };
  outgoing.write(NO_BYTES);
  if (!isPeer && !call.expectsContinue) return begin();
  outgoing.once('continue', begin).once('response', cancel).once('close', cancel);
  if (!isPeer) timer = setTimeout(begin, CONTINUE_TIMEOUT_MS);
}

function faultIn({ headers, statusCode = 0 }: IncomingMessage, { isPeer }: Hop): Error | undefined {
  if (isPeer && headers[HEADER.podUid] === undefined) {
    const detail = `what answered ${statusCode} at the peer's address is not a sidecar`;
    // A service mesh answers 5xx for a peer that broke off, and the peer's app may have had the call by then.
    return statusCode >= 500 ? new Problem('outcome_unknown', detail) : new Unreachable(detail);
  }
  const reason = headers[HEADER.refused];
  if (reason === undefined) return undefined;
  return isPeer ? new NotDelivered(String(reason)) : new NotTakenByApp('the app refused the call');
}

/**
 * Sends a call one hop. It rejects with NotDelivered only when that is certain, and with `outcome_unknown`
 * once a byte may have left. Node's own client is used because undici refuses `Expect`.
 */
export function exchange(call: Call, hop: Hop): Promise<Answer> {
  const { agent, host, port, path, isPeer, silenceMs, signal } = hop;
  const headers = [...call.outgoingHeaders(), ...hop.headers];
  if (isPeer && !call.body) headers.push(HEADER.awaitsContinue, 'true');
  const isTls = agent instanceof TlsAgent;

  return new Promise((resolve, reject) => {
    if (signal?.aborted) throw new NotDelivered('the call was cancelled');
    const options = {
      agent,
      host,
      port,
      path,
      headers,
      method: call.method,
      maxHeaderSize: MAX_FORWARDED_HEADER_BYTES,
    };
    const outgoing = (isTls ? httpsRequest : httpRequest)(options);
    const fail = (reason: string): void => void outgoing.destroy(new Error(reason));
    const cancel = (): void =>
      fail(signal?.reason instanceof Problem ? signal.reason.message : 'the call was cancelled');
    let connected = false;
    let connectTimer: NodeJS.Timeout | undefined;

    const settle = (): void => {
      clearTimeout(connectTimer);
      signal?.removeEventListener('abort', cancel);
    };
    const onConnected = (): void => {
      connected = true;
      clearTimeout(connectTimer);
      outgoing.setTimeout(silenceMs, () => fail(`no answer came within ${silenceMs / 1000} s`));
      sendBody(outgoing, call, hop);
    };
    const onAnswer = (message: IncomingMessage, upgraded?: Duplex): void => {
      settle();
      message.socket.setTimeout(0);
      const answer = answerFrom(message, isPeer, upgraded);
      // Whoever reads the body learns of a fault from its early close.
      answer.body.on('error', () => undefined);
      // The connection cannot be used again while the body of this request is still owed.
      if (!upgraded) message.once('end', () => outgoing.writableEnded || outgoing.destroy());
      const fault = faultIn(message, hop);
      if (!fault) return resolve(answer);
      if (message.complete || message.headers['content-length'] === '0') message.resume();
      else answer.body.destroy();
      reject(fault);
    };

    signal?.addEventListener('abort', cancel);
    outgoing.once('socket', (socket) => {
      if (outgoing.reusedSocket) return onConnected();
      connectTimer = setTimeout(() => fail('the connection timed out'), CONNECT_TIMEOUT_MS);
      socket.once(isTls ? 'secureConnect' : 'connect', onConnected);
    });
    outgoing.once('response', (message) => onAnswer(message));
    outgoing.once('upgrade', (message, socket, early) => {
      socket.unshift(early);
      onAnswer(message, socket);
    });
    outgoing.on('error', (error) => {
      settle();
      if (connected)
        reject(new Problem('outcome_unknown', `the call was sent, and then: ${messageOf(error)}`));
      else reject(new (signal?.aborted ? NotDelivered : Unreachable)(messageOf(error)));
    });
  });
}
