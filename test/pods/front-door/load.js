import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { clearInterval, setInterval } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client } from 'undici';
import { WebSocket } from 'ws';
import { overlapsIn } from './spans.js';

const ROOMS = 24;
const SOCKETS = 6;
const PATIENCE_MS = 60_000;
const NEWCOMER_EVERY_MS = 50;
const SERVICE_RESTART = 1012;
/** The callers of each balancer, with the time that the app spends on each of their requests. */
const CALLERS = [
  ...Array(6).fill({ kind: 'keyed', ms: 40 }),
  { kind: 'keyed', ms: 2000 },
  ...Array(2).fill({ kind: 'keyless', ms: 40 }),
  { kind: 'keyless', ms: 2000 },
];

const connectTo = (url) => new Client(url, { headersTimeout: PATIENCE_MS });

/** Callers that never repeat a request, and WebSockets that reconnect when they are told to. */
export class DoorLoad {
  counts = { keyed: 0, keyless: 0, slow: 0, messages: 0, reconnects: 0 };
  #failures = [];
  #roomSpans = Array.from({ length: ROOMS }, () => []);
  #keylessSpans = [];
  #longestWaitMs = { keyed: 0, keyless: 0 };
  #isDone = false;
  #running;

  constructor({ requests, connections }) {
    this.#running = Promise.all([
      ...[requests, connections].flatMap((url) => CALLERS.map((caller) => this.#call(url, caller))),
      this.#sendNewcomers(connections),
      ...Array.from({ length: SOCKETS }, (_, room) => this.#subscribe(connections, room)),
    ]);
  }

  async finish() {
    this.#isDone = true;
    await this.#running;
    const podsIn = (spans) => new Set(spans.map(({ pod }) => pod)).size;
    const rooms = this.#roomSpans;
    return {
      ...this.counts,
      failed: this.#failures.length,
      firstFailures: this.#failures.slice(0, 10),
      longestWaitMs: this.#longestWaitMs,
      pods: podsIn(rooms.flat()),
      movedKeys: rooms.filter((spans) => podsIn(spans) > 1).length,
      splitKeys: rooms.filter((spans) => overlapsIn(spans).length > 0).length,
      keylessOverlaps: overlapsIn(this.#keylessSpans).length,
    };
  }

  async #call(url, caller) {
    const connection = connectTo(url);
    while (!this.#isDone) await this.#request(connection, caller);
    await connection.close();
  }

  /** Newcomers do not wait for each other, so they still come while a handoff holds up all the other callers. */
  async #sendNewcomers(url) {
    const visits = [];
    while (!this.#isDone) {
      const connection = connectTo(url);
      const kind = visits.length % 2 === 0 ? 'keyed' : 'keyless';
      visits.push(this.#request(connection, { kind, ms: 0 }).then(() => connection.close()));
      await sleep(NEWCOMER_EVERY_MS);
    }
    await Promise.all(visits);
  }

  async #request(connection, { kind, ms }) {
    const [room, startMs] = [randomInt(ROOMS), performance.now()];
    // Undici would send a GET again if its connection closed.
    const request =
      kind === 'keyed'
        ? { method: 'POST', path: `/rooms/${room}?ms=${ms}`, body: randomUUID() }
        : { method: 'GET', path: `/lobby?ms=${ms}`, idempotent: false };
    try {
      const { statusCode, body } = await connection.request(request);
      const text = await body.text();
      const answer = statusCode === 200 && JSON.parse(text);
      if (answer.url !== request.path || answer.body !== (request.body ?? ''))
        throw new Error(`${statusCode} ${text}`);
      const { pod, fromMs, toMs } = answer;
      (kind === 'keyed' ? this.#roomSpans[room] : this.#keylessSpans).push({ pod, fromMs, toMs });
    } catch (error) {
      await this.#fail(`${request.method} ${request.path}`, error);
    }
    this.counts[kind]++;
    if (ms >= 1000) this.counts.slow++;
    const waitMs = Math.round(performance.now() - startMs - ms);
    this.#longestWaitMs[kind] = Math.max(this.#longestWaitMs[kind], waitMs);
  }

  async #subscribe(url, room) {
    while (!this.#isDone) {
      const socket = new WebSocket(`${url}/rooms/${room}`, { handshakeTimeout: PATIENCE_MS });
      socket.on('message', (data) => {
        this.counts.messages++;
        this.#roomSpans[room].push(JSON.parse(data));
      });
      const talk = setInterval(() => {
        if (socket.readyState !== WebSocket.OPEN) return;
        if (this.#isDone) socket.close(1000);
        else socket.send('hello');
      }, 100);
      try {
        const [code] = await once(socket, 'close');
        if (code === SERVICE_RESTART) this.counts.reconnects++;
        else if (code !== 1000 || !this.#isDone) throw new Error(`closed with ${code}`);
      } catch (error) {
        await this.#fail(`WebSocket /rooms/${room}`, error);
      }
      clearInterval(talk);
    }
  }

  /** The pause keeps a caller that fails at once from taking the whole processor. */
  #fail(what, error) {
    this.#failures.push(`${new Date().toISOString()} ${what}: ${error.message}`);
    return sleep(50);
  }
}
