import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { dial } from '../runtime/probes.js';
import { LOOPBACK } from './ports.js';

const MAX_CONNECTIONS = 4096;
const CONNECT_TIMEOUT_MS = 2000;

function reset(socket: Socket): void {
  // Node cannot reset a socket whose FIN is on its way, and would leak it.
  if (socket.destroyed || (socket.writableEnded && !socket.writableFinished)) socket.destroy();
  else socket.resetAndDestroy();
}

/** Passes on bytes, at the reader's pace, and then the half-close or the reset. */
function relay(from: Socket, to: Socket): void {
  from.allowHalfOpen = true;
  from.setNoDelay().on('error', () => reset(to));
  from.pipe(to);
}

/** Stands in for a Service: forwards each TCP connection to the next of some ports on loopback. */
export class Balancer {
  private readonly server: Server = createServer({ allowHalfOpen: true, pauseOnConnect: true });
  private readonly sockets = new Set<Socket>();
  private turn = 0;

  /** `endpoints` is called for each new connection. An open one keeps its port, even once that is no longer listed. */
  constructor(
    private readonly endpoints: () => readonly number[],
    maxConnections = MAX_CONNECTIONS,
  ) {
    this.server.maxConnections = maxConnections;
    this.server.on('connection', (caller) => void this.forward(this.tracked(caller)));
  }

  /** Returns the URL. */
  async listen(port: number): Promise<string> {
    await once(this.server.listen(port, LOOPBACK), 'listening');
    // A failure to accept, as when descriptors run out, costs only that connection.
    this.server.on('error', () => undefined);
    return `http://${LOOPBACK}:${(this.server.address() as AddressInfo).port}`;
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    for (const socket of this.sockets) socket.destroy();
    await closed;
  }

  private async forward(caller: Socket): Promise<void> {
    const ports = this.endpoints();
    const first = this.turn++ % ports.length;
    for (const port of [...ports.slice(first), ...ports.slice(0, first)]) {
      const pod = await dial(LOOPBACK, port, CONNECT_TIMEOUT_MS);
      if (typeof pod === 'string') continue;
      if (caller.destroyed) return reset(pod);
      relay(caller, this.tracked(pod));
      relay(pod, caller);
      return;
    }
    reset(caller);
  }

  private tracked(socket: Socket): Socket {
    this.sockets.add(socket);
    return socket.on('error', () => undefined).on('close', () => this.sockets.delete(socket));
  }
}
