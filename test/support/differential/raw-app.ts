import { once } from 'node:events';
import { createServer } from 'node:net';
import { isBodiless, keepsAlive, valuesOf, without } from './fields.js';
import { Reader } from './reader.js';
import { encode, headBytes, send } from './writer.js';

/** Tells the app which script a request belongs to. It is left out of what the app saw. */
export const SCRIPT_HEADER = 'X-Script';

/** As any server would, it sends an HTTP/1.0 caller neither chunks nor interim answers. */
function fitted(answer, { method, version }) {
  const fit = { ...answer };
  if (version === '1.0') fit.interims = [];
  if (version === '1.0' && answer.framing === 'chunked')
    Object.assign(fit, { framing: 'close', headers: without(answer.headers, 'transfer-encoding') });
  if (isBodiless(method, answer.status)) Object.assign(fit, { framing: 'none', body: Buffer.alloc(0) });
  return fit;
}

function sendAnswer(socket, answer) {
  const interims = answer.interims.map(({ status, reason, headers }) =>
    headBytes(`HTTP/1.1 ${status} ${reason}`, headers),
  );
  const [head, body] = encode(`HTTP/${answer.version} ${answer.status} ${answer.reason}`, answer);
  return send(socket, answer, Buffer.concat([...interims, head]), body);
}

/** An app on raw sockets, which answers as a script says and notes what it saw. */
export class RawApp {
  /** Whole requests that no script was waiting for. */
  strays = [];
  private scripts = new Map();
  private scriptCount = 0;

  async start(scope) {
    const sockets = new Set();
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
      sockets.add(socket.on('close', () => sockets.delete(socket)));
      void this.serve(socket);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    scope.defer(() => {
      server.close();
      for (const socket of sockets) socket.destroy();
    });
    this.port = server.address().port;
  }

  /** `finish` gives the requests that came under the script's id, once they have ended. */
  script({ request, answer }) {
    const id = `${++this.scriptCount}`;
    const seen = [];
    this.scripts.set(id, { answer, seen, isReadSlowly: request.isReadSlowly });
    const finish = () => {
      this.scripts.delete(id);
      return Promise.all(seen);
    };
    return { id, finish };
  }

  private async serve(socket) {
    const reader = new Reader(socket);
    for (let head; (head = await reader.requestHead());) {
      if (!(await this.exchange(socket, reader, head))) break;
    }
    // It reads on after its own close, since a reset could overtake the answer.
    socket.end();
    await reader.drain();
  }

  /** Returns whether the connection stays open. */
  private async exchange(socket, reader, head) {
    const script = this.scripts.get(valuesOf(head.headers, SCRIPT_HEADER)[0]);
    if (!script) {
      if ((await reader.body(head)).isComplete) this.strays.push(head);
      return false;
    }
    const answer = fitted(script.answer, head);
    const seen = { ...head, headers: without(head.headers, SCRIPT_HEADER) };
    reader.isSlow = script.isReadSlowly;
    if (answer.early === 'and closes') {
      script.seen.push(seen);
      await sendAnswer(socket, answer);
      return false;
    }

    if (valuesOf(head.headers, 'expect').length > 0) socket.write('HTTP/1.1 100 Continue\r\n\r\n');
    const reading = reader.body(head);
    script.seen.push(reading.then((body) => ({ ...seen, ...body })));
    if (!answer.early && !(await reading).isComplete) return false;
    await sendAnswer(socket, answer);
    const isSound = (await reading).isComplete && !answer.cut && !answer.flaw;
    return isSound && keepsAlive(head) && keepsAlive(answer) && answer.framing !== 'close';
  }
}
