import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import { Problem } from '../../core/errors.js';
import { MAX_PIPELINED_REQUESTS, type PortLimits } from '../../core/routing/capacity.js';
import { Pool } from '../../core/routing/pool.js';
import type { Logger } from '../../runtime/log.js';
import { monotonicMs } from '../../runtime/clock.js';
import { Connection } from './connection.js';

/** Node does not tell when part of a head arrives, so the connections are weighed again and again. */
const WEIGH_EVERY_MS = 100;
const WARN_EVERY_MS = 10_000;

const known = new WeakMap<Socket, { port: Port; connection: Connection }>();

/** Counts the connection among its port's callers, or throws `overloaded`. Only for a caller with rights. */
export function admitCaller(socket: Socket): void {
  const entry = known.get(socket);
  entry?.port.admitCaller(entry.connection);
}

/** The same where there is room, for a request that must be answered even where there is none. */
export function shelter(socket: Socket): void {
  try {
    admitCaller(socket);
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
  }
}

/** For a writer that can fill many connections before the next weighing. */
export function weighNow(socket: Socket): void {
  const entry = known.get(socket);
  entry?.port.weigh(entry.connection);
}

function remoteEnd({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress} ${remotePort}`;
}

/**
 * Bounds a port's connections, and the memory that they hold. Callers and all others have a pool each, so
 * strangers never displace a peer, and calls never displace a probe or an event stream.
 */
export class Port {
  private readonly callers: Pool<Connection>;
  private readonly others: Pool<Connection>;
  private readonly handshaking = new Map<string, Connection>();
  private warnedAtMs = -Infinity;

  constructor(
    server: Server,
    limits: PortLimits,
    private readonly log: Logger,
  ) {
    this.callers = new Pool(limits.callers);
    this.others = new Pool(limits.others);
    server.on('connection', (socket: Socket) => this.accept(socket, server instanceof TlsServer));
    server.on('secureConnection', (socket: Socket) => this.secure(socket));
    const timer = setInterval(
      () => [this.callers, this.others].forEach((pool) => this.shed(pool)),
      WEIGH_EVERY_MS,
    );
    timer.unref();
    server.once('close', () => clearInterval(timer));
  }

  /**
   * Handles one request of a connection at a time. Node would start all that are pipelined, and if the
   * connection then broke, it would never close their responses, which is what gives their room back.
   */
  serve(request: IncomingMessage, response: ServerResponse, handle: () => void): void {
    const connection = known.get(request.socket)?.connection;
    if (!connection || request.socket.destroyed) return void request.socket.destroy();
    const begin = (): void => {
      connection.pipelined.delete(request);
      if (request.socket.destroyed) return;
      // Only the others are ever closed for being idle.
      if (!connection.isCaller) this.others.use(connection);
      connection.begin(response);
      response.on('prefinish', () => this.weigh(connection));
      handle();
      this.weigh(connection);
    };
    if (response.socket) return begin();
    if (connection.pipelined.size >= MAX_PIPELINED_REQUESTS)
      return this.close(connection, `over ${MAX_PIPELINED_REQUESTS} requests are pipelined`);
    connection.pipelined.add(request);
    response.once('socket', () => process.nextTick(begin));
    this.weigh(connection);
  }

  admitCaller(connection: Connection): void {
    if (connection.isCaller) return;
    if (connection.socket.destroyed) throw new Problem('overloaded', 'the connection was closed');
    if (this.callers.isFull) {
      throw new Problem('overloaded', `${this.callers.limits.connections} connections for calls are open`);
    }
    this.others.remove(connection);
    connection.isCaller = true;
    this.callers.use(connection);
  }

  weigh(connection: Connection): void {
    const pool = this.poolOf(connection);
    pool.weigh(connection, connection.stalledBytes);
    if (pool.holdsTooMuch) this.shed(pool);
  }

  private poolOf({ isCaller }: Connection): Pool<Connection> {
    return isCaller ? this.callers : this.others;
  }

  private accept(socket: Socket, isTls: boolean): void {
    const connection = new Connection(socket, !isTls);
    const end = isTls ? remoteEnd(socket) : '';
    if (isTls) this.handshaking.set(end, connection);
    else known.set(socket, { port: this, connection });
    socket.once('close', () => {
      if (this.handshaking.get(end) === connection) this.handshaking.delete(end);
      this.poolOf(connection).remove(connection);
    });

    const wasFull = this.others.isFull;
    this.others.use(connection);
    if (wasFull) this.closeLongestIdle();
  }

  /** Node gives no link from a TLS socket to the one beneath it, but they share their remote end. */
  private secure(socket: Socket): void {
    const connection = this.handshaking.get(remoteEnd(socket));
    if (!connection) return void socket.destroy();
    this.handshaking.delete(remoteEnd(socket));
    connection.socket = socket;
    connection.speaksHttp = true;
    known.set(socket, { port: this, connection });
  }

  /** A newcomer may be the kubelet, so it is the last to go. */
  private closeLongestIdle(): void {
    const connection = this.others.leastRecentlyUsed(({ isBeingServed }) => !isBeingServed);
    if (connection) this.close(connection, `over ${this.others.limits.connections} connections are open`);
  }

  private shed(pool: Pool<Connection>): void {
    for (const connection of pool.members) pool.weigh(connection, connection.stalledBytes);
    for (const connection of pool.toShed())
      this.close(connection, `slow senders and readers hold over ${pool.limits.bytes} bytes`);
  }

  private close(connection: Connection, reason: string): void {
    if (monotonicMs() >= this.warnedAtMs + WARN_EVERY_MS) {
      this.warnedAtMs = monotonicMs();
      this.log.warn({ port: connection.socket.localPort }, `closing connections: ${reason}`);
    }
    this.poolOf(connection).remove(connection);
    connection.close(new Problem('overloaded', reason));
  }
}
