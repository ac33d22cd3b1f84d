import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { monotonicMs } from '../../runtime/clock.js';

const NEW_SOCKETS = 'net.client.socket';

interface Seen {
  openedAtMs: number;
  bytesRead: number;
}

/**
 * Tells a busy app from a frozen one, by whether it still writes to the connections that it took before a probe.
 * It reads the sockets' own counters, and only while a probe waits, so a call's bytes cost nothing here.
 */
export class AppTraffic {
  private readonly sockets = new Map<Socket, Seen>();
  private probedAtMs = -Infinity;
  private heardAtMs = -Infinity;

  constructor(private readonly app: { hosts: readonly string[]; port: number }) {}

  get hasConnections(): boolean {
    return this.sockets.size > 0;
  }

  start(): void {
    subscribe(NEW_SOCKETS, this.onSocket);
  }

  stop(): void {
    unsubscribe(NEW_SOCKETS, this.onSocket);
  }

  /** Later connections are behind this probe. An app that answers those is ignoring it, and is not busy. */
  noteProbe(socket: Socket | undefined): void {
    this.probedAtMs = monotonicMs();
    if (socket) this.sockets.delete(socket);
  }

  lastHeardMs(): number {
    for (const socket of this.sockets.keys()) this.look(socket);
    return this.heardAtMs;
  }

  private look(socket: Socket): void {
    const seen = this.sockets.get(socket);
    if (!seen || seen.openedAtMs > this.probedAtMs || seen.bytesRead === socket.bytesRead) return;
    seen.bytesRead = socket.bytesRead;
    this.heardAtMs = monotonicMs();
  }

  private readonly onSocket = (message: unknown): void => {
    const { socket } = message as { socket: Socket };
    socket.once('connect', this.onConnected.bind(this, socket, monotonicMs()));
  };

  private onConnected(socket: Socket, openedAtMs: number): void {
    if (socket.remotePort !== this.app.port || !this.app.hosts.includes(socket.remoteAddress ?? '')) return;
    this.sockets.set(socket, { openedAtMs, bytesRead: 0 });
    socket.on('close', this.onClosed.bind(this, socket));
  }

  private onClosed(socket: Socket): void {
    this.look(socket);
    this.sockets.delete(socket);
  }
}
