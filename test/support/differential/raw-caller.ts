import { connect } from 'node:net';
import { isBodiless, keepsAlive } from './fields.js';
import { Reader } from './reader.js';
import { encode, send } from './writer.js';

/** A client on a raw socket, which keeps its connection whenever HTTP lets it. */
export class RawCaller {
  constructor(port) {
    this.port = port;
  }

  /** Returns the interim answers, and the final one unless its head was broken or missing. */
  async call(request, { isReadSlowly }) {
    if (!this.socket) {
      this.socket = connect({ host: '127.0.0.1', port: this.port, allowHalfOpen: true, noDelay: true });
      this.reader = new Reader(this.socket);
    }
    const { socket, reader } = this;
    reader.isSlow = isReadSlowly;
    const [head, body] = encode(`${request.method} ${request.target} HTTP/${request.version}`, request);
    let owesBody = request.waitsForContinue && !request.cut;
    let sending = send(socket, request, head, owesBody ? undefined : body);
    if (request.cut) void sending.then(() => socket.end());

    const interims = [];
    let answer;
    while ((answer = await reader.answerHead())?.status < 200) {
      interims.push(answer);
      if (answer.status !== 100 || !owesBody) continue;
      owesBody = false;
      sending = sending.then(() => send(socket, request, Buffer.alloc(0), body));
    }
    if (!answer) {
      this.close();
      return { interims };
    }

    const framing = isBodiless(request.method, answer.status) ? { length: 0 } : answer;
    Object.assign(answer, await reader.body(framing));
    const isDelimited = framing.isChunked || framing.length !== undefined;
    const isSound = answer.isComplete && isDelimited && !owesBody && !request.cut && !request.flaw;
    if (isSound && keepsAlive(request) && keepsAlive(answer)) await sending;
    else this.close();
    return { interims, answer };
  }

  close() {
    this.socket?.destroy();
    this.socket = undefined;
  }
}
