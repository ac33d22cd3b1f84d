import { request as httpRequest, type ClientRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest, Agent as TlsAgent } from 'node:https';
import type { Duplex } from 'node:stream';
import { messageOf } from '../../core/errors.js';
import { MAX_FORWARDED_HEADER_BYTES } from '../../core/limits.js';
import { HEADER } from '../../core/routing/headers.js';
import { answerFrom, type Answer } from './answer.js';
import { NO_BYTES, NotDelivered, type Call } from './call.js';
import { HeldExchange } from './held-exchange.js';
import { CONNECT_TIMEOUT_MS, failureOf, faultIn, isCancelled, whyCancelled, type Hop } from './hop.js';

/** An app that knows nothing of 100 Continue gets the body after this long, as it would from curl. */
const CONTINUE_TIMEOUT_MS = 1000;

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

/** Sends a call one hop. */
export function exchange(call: Call, hop: Hop): Promise<Answer> {
  if (isCancelled(hop)) return Promise.reject(new NotDelivered('the call was cancelled'));
  const { body, isUpgrade } = call;
  if (!body || isUpgrade) return streamedExchange(call, hop);
  return new Promise((resolve, reject) => new HeldExchange(call, body, hop, resolve, reject));
}

/** For a body that is still arriving, or a WebSocket. */
function streamedExchange(call: Call, hop: Hop): Promise<Answer> {
  const { upstream, address, path, isPeer, silenceMs, cancels } = hop;
  const { agent } = upstream;
  const headers = [...call.outgoingHeaders(), ...hop.headers];
  if (isPeer && !call.body) headers.push(HEADER.awaitsContinue, 'true');
  const isTls = agent instanceof TlsAgent;

  return new Promise((resolve, reject) => {
    const options = {
      agent,
      host: address.host,
      port: address.port,
      path,
      headers,
      method: call.method,
      maxHeaderSize: MAX_FORWARDED_HEADER_BYTES,
    };
    const outgoing = (isTls ? httpsRequest : httpRequest)(options);
    const fail = (reason: string): void => void outgoing.destroy(new Error(reason));
    const cancel = (): void => fail(whyCancelled(hop));
    let connected = false;
    let connectTimer: NodeJS.Timeout | undefined;

    const settle = (): void => {
      clearTimeout(connectTimer);
      for (const each of cancels) each.stopListening(cancel);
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
      const body = upgraded ?? message;
      const answer = answerFrom(message, isPeer, body);
      if (upgraded) answer.headers.push('Connection', 'Upgrade', 'Upgrade', message.headers.upgrade ?? '');
      // Whoever reads the body learns of a fault from its early close.
      body.on('error', () => undefined);
      // The connection cannot be used again while the body of this request is still owed.
      if (!upgraded) message.once('end', () => outgoing.writableEnded || outgoing.destroy());
      const fault = faultIn(message, hop);
      if (!fault) return resolve(answer);
      if (message.complete || message.headers['content-length'] === '0') message.resume();
      else body.destroy();
      reject(fault);
    };

    for (const each of cancels) each.listen(cancel);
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
      reject(failureOf(hop, connected, messageOf(error)));
    });
  });
}
