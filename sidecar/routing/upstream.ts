import { Agent } from 'node:http';
import { Agent as TlsAgent } from 'node:https';
import { monotonicMs } from '../../runtime/clock.js';
import { Line } from './line.js';

/** One timer for all lines, in place of one for each call. */
const CHECK_EVERY_MS = 100;
const MAX_IDLE_LINES = 256;

export interface Address {
  host: string;
  port: number;
}

/** The connections to an app or a peer: lines for calls whose body is at hand, and Node's agent for the rest. */
export class Upstream {
  readonly agent: Agent;
  private readonly lines = new Map<Line, string>();
  /** By address, the most recently used last. */
  private readonly idle = new Map<string, Line[]>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly idleMs: number,
    private readonly tls?: { ca: string; servername: string },
  ) {
    const options = { keepAlive: true, timeout: idleMs };
    this.agent = tls ? new TlsAgent({ ...options, ...tls }) : new Agent(options);
  }

  take(address: Address, nowMs: number): Line {
    const key = `${address.host} ${address.port}`;
    const idle = this.idle.get(key);
    for (let line; (line = idle?.pop());) {
      if (nowMs < line.deadlineMs && !line.socket.destroyed) return line;
      line.socket.destroy();
    }
    const line = new Line(address, this.tls, (gone) => this.forget(gone));
    this.lines.set(line, key);
    this.timer ??= setInterval(() => this.check(), CHECK_EVERY_MS).unref();
    return line;
  }

  /** For a line whose answer has been read to its end. */
  giveBack(line: Line): void {
    line.listener = undefined;
    const key = this.lines.get(line) ?? '';
    const idle = this.idle.get(key) ?? [];
    // An answer can come before all of the request has left.
    if (line.socket.destroyed || line.socket.writableLength > 0 || idle.length >= MAX_IDLE_LINES)
      return void line.socket.destroy();
    line.deadlineMs = monotonicMs() + this.idleMs;
    if (idle.push(line) === 1) this.idle.set(key, idle);
  }

  /** New connections trust the rotated CA. */
  trust(ca: string): void {
    if (this.tls && this.agent instanceof TlsAgent) this.tls.ca = this.agent.options.ca = ca;
  }

  destroy(): void {
    this.agent.destroy();
    for (const { socket } of this.lines.keys()) socket.destroy();
  }

  private forget(line: Line): void {
    const key = this.lines.get(line) ?? '';
    const others = this.idle.get(key)?.filter((each) => each !== line) ?? [];
    if (others.length > 0) this.idle.set(key, others);
    else this.idle.delete(key);
    this.lines.delete(line);
    if (this.lines.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private check(): void {
    const nowMs = monotonicMs();
    for (const line of this.lines.keys()) {
      if (nowMs < line.deadlineMs) continue;
      if (line.listener) line.listener.onDeadline();
      else line.socket.destroy();
    }
  }
}
