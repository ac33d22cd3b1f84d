import { Process } from '../kernel.js';
import { Connection, socketError } from './http.js';

const SILENCE_MS = 120_000;

/** An app that talks HTTP with its sidecar. A subclass has `serve` and `terminate`. */
export class HttpApp extends Process {
  connections = new Set();
  isListening = false;

  constructor(world, pod) {
    super(`${pod.label}/app`, pod.clock);
    Object.assign(this, { world, pod });
  }

  connect() {
    const { sidecar } = this.pod;
    sidecar?.after(0.2, () => sidecar.probe());
  }

  exit() {
    this.kill();
    const { sidecar } = this.pod;
    sidecar.after(this.world.random.between(0, 500), () => sidecar.probe());
  }

  kill() {
    if (this.alive) for (const connection of this.connections) connection.onDeath(this);
    this.isListening = false;
    this.world.calls.senderEnded(this);
    super.kill();
  }

  callSidecar(method, path) {
    return this.open({ method, path });
  }

  open({ method, path, headers, body, signal, silenceMs = SILENCE_MS }) {
    return new Promise((onAnswer, onError) => {
      if (signal?.aborted) throw socketError('ABORT_ERR');
      const length = body === undefined ? {} : { 'content-length': Buffer.byteLength(body) };
      const request = { method, url: path, headers: { ...headers, ...length }, body, silenceMs };
      const connection = new Connection(this.world, this, this.pod.sidecar, {
        ...request,
        onAnswer,
        onError,
      });
      const abort = () => connection.destroy(socketError('ABORT_ERR'));
      signal?.addEventListener('abort', abort);
      connection.onOver = () => signal?.removeEventListener('abort', abort);
    });
  }
}
