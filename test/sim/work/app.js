import { sleep } from '../kernel.js';
import { parseToken } from '../product.js';
import { MemoryApp, readText } from '../transfer/app.js';
import { ID_HEADER, SESSION_IDLE_SECONDS } from './traffic.js';

const SESSION_END_PATH = '/shardset/session-end';
const HOLD_SECONDS = 6;
const STEP_MS = 1500;
const CHUNK = 'x'.repeat(1000);
const CHUNKS = 8;
const REPORT_MS = 3000;

function answer(response, headers) {
  response.writeHead(200, { 'content-length': 2, ...headers }).end('ok');
}

/** An app with every kind of long work. A request's body is the id of its call, which says what the handler is to do. */
export class WorkApp extends MemoryApp {
  /** By id. */
  #sessions = new Map();
  /** By shard: the work that stands for its logins that were used lately, and the timer that ends it. */
  #logins = new Map();

  constructor(world, pod) {
    super(world, pod);
    if (world.mix.strategy === 'LeastLoaded') this.after(100, () => this.#reportLoad());
  }

  async handle(shard, request, response) {
    const { calls, traffic } = this.world;
    if (request.url === SESSION_END_PATH) return this.#onSessionEnd(request.headers, response);
    const call = traffic.calls.get(await readText(request));
    if (!call || response.destroyed) return;
    if (call.isOutside)
      calls.enteredByDoor(call, {
        pod: this.pod,
        shard,
        key: request.headers['shardset-key'],
        id: request.headers[ID_HEADER],
      });
    const work = this.#begin(call.kind, call, call);
    // What a stream or a download has left undone changes no state.
    work.isUnanswered = call.kind !== 'stream' && call.kind !== 'download';
    response.on('close', () => (response.writableEnded ? calls.ended(work) : calls.brokenOff(call)));
    if (call.kind !== 'short' && call.kind !== 'visit')
      this.act(shard, parseToken(request.headers['shardset-token']).epoch, call.id);
    await this.#handlers[call.kind](call, response, request.headers);
  }

  #handlers = {
    short: (call, response, headers) => this.#workAndCall(call, response, headers),
    slow: (call, response, headers) => this.#workAndCall(call, response, headers),
    stream: async (call, response) => {
      response.writeHead(200, { 'transfer-encoding': 'chunked' }).write('.');
      await this.world.traffic.repeat(call, STEP_MS, () => response.write('.') || !response.destroyed);
      response.end();
    },
    download: async (_call, response) => {
      response.writeHead(200, { 'content-length': CHUNKS * CHUNK.length });
      for (let left = CHUNKS; left > 0 && !response.destroyed; left--) {
        const hasRoom = response.write(CHUNK);
        await (hasRoom ? sleep(30) : new Promise((resolve) => response.once('drain', resolve)));
      }
      response.end();
    },
    question: (call, response) => {
      // Only a confirmation that comes to this same process ends it.
      call.onConfirmed = (app) => app === this && !response.destroyed && answer(response);
      call.onAsked();
    },
    confirmation: (call, response) => {
      call.question.onConfirmed(this);
      answer(response);
    },
    'begin hold': async (call, response) => {
      const hold = await this.#callHolds('POST', '', { key: call.key, lifetimeSeconds: HOLD_SECONDS });
      if (hold) void this.#keep(hold, call);
      else if (!response.destroyed) this.world.calls.cut(call.work, 'it is refused a hold');
      if (!response.destroyed) answer(response);
    },
    'begin session': (call, response) => {
      call.opened = this.#begin('session', call);
      this.#sessions.set(call.id, call.opened);
      answer(response, { 'shardset-session': call.id });
    },
    login: (call, response) => {
      this.#useLogin(call);
      answer(response, { [ID_HEADER]: call.id });
    },
    visit: (call, response) => {
      this.#useLogin(call);
      answer(response);
    },
    'end session': (call, response) => {
      this.world.calls.ended(call.session);
      answer(response, { 'shardset-session-end': 'true' });
    },
  };

  #begin(kind, { id, shard, key }, call) {
    const work = { kind, name: `the ${kind} ${id}`, pod: this.pod, shard, key };
    this.world.trace?.(`${this.name} begins ${work.name} in shard ${shard}`);
    this.world.calls.began(work, call);
    return work;
  }

  /** With transfer, a login moves with its shard, and is no work. */
  #useLogin(call) {
    const { calls, mix } = this.world;
    if (mix.hasTransfer) return;
    const last = this.#logins.get(call.shard);
    clearTimeout(last?.timer);
    const work = calls.work.includes(last?.work) ? last.work : this.#begin('login in use', call);
    const timer = setTimeout(() => calls.ended(work), SESSION_IDLE_SECONDS * 1000);
    this.#logins.set(call.shard, { work, timer });
  }

  async #workAndCall(call, response, headers) {
    await sleep(call.forMs);
    if (call.next && !response.destroyed) {
      const chain = { 'shardset-chain': headers['shardset-chain'] };
      await this.world.traffic.call(this, { ...call.next, parent: call }, chain);
    }
    if (!response.destroyed) answer(response);
  }

  /** Resolves to nothing if the sidecar refuses. */
  async #callHolds(method, path, body) {
    const request = { method, path: `/v1/holds${path}`, body: JSON.stringify(body) };
    const response = await this.open(request).catch(() => undefined);
    const text = response && (await readText(response));
    return text && response.statusCode < 300 ? JSON.parse(text) : undefined;
  }

  async #keep({ id }, call) {
    const { calls, traffic } = this.world;
    const work = this.#begin('hold', call);
    const renew = async (lifetimeSeconds) => {
      const terms = await this.#callHolds('POST', `/${id}/renew`, { lifetimeSeconds });
      if (!terms) calls.cut(work, 'it cannot be renewed');
      return terms !== undefined;
    };
    if (!(await traffic.repeat(call, (HOLD_SECONDS * 1000) / 2, () => renew(HOLD_SECONDS)))) return;
    if (call.isLeftToLapse) {
      this.world.note('hold left to lapse');
      setTimeout(() => calls.ended(work), 1000);
      return void renew(1);
    }
    calls.ended(work);
    if (!(await this.#callHolds('DELETE', `/${id}`))?.lasted) calls.cut(work, 'it has not lasted');
  }

  #onSessionEnd(headers, response) {
    const [work, reason] = [this.#sessions.get(headers['shardset-session']), headers['shardset-session-end']];
    this.world.note(`session ended by ${reason}`);
    if (work && (reason === 'idle' || reason === 'refused')) this.world.calls.ended(work);
    else if (work) this.world.calls.cut(work, reason);
    answer(response);
  }

  #reportLoad() {
    const { sidecar } = this.pod;
    this.after(REPORT_MS, () => this.#reportLoad());
    sidecar.after(0.2, () =>
      sidecar.assembly.membership.change(({ meter }, nowMs) =>
        this.world.loads.forEach((load, shard) => meter.record(shard, load, nowMs)),
      ),
    );
  }
}
