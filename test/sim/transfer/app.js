import { sleep } from '../kernel.js';
import { parseToken } from '../product.js';
import { HttpApp } from '../sdk/http-app.js';

export const STATE_PATH = '/shardset/state';
export const MAX_BYTES = 20_000;
const RECONNECT_MS = 200;
const MAX_BETWEEN_STEPS_MS = 600;

/** What may be wrong with each route. */
export const HANDLER_FAULTS = {
  GET: ['slow', 'hung', 'failing', 'oversized', 'broken off', 'stalled', 'dripping'],
  PUT: ['slow', 'hung', 'failing', 'refusing', 'answering early', 'incomplete'],
  DELETE: ['slow', 'hung', 'failing'],
};

/** Resolves to nothing if the body breaks off. */
export function readText(message) {
  let text = '';
  return new Promise((resolve) => {
    message.on('data', (chunk) => (text += chunk));
    message.on('end', () => resolve(text)).on('close', () => resolve(undefined));
  });
}

/**
 * A counter for each shard, in memory, with the three routes. A shard's state is a text with a line for each thing
 * that was done to it, so any part of it looks like a whole. Where state moves, it trusts its sidecar.
 */
export class MemoryApp extends HttpApp {
  #states = new Map();
  /** By shard, as the event stream has it. */
  #held = new Map();
  /** By shard: the grant that it last acted under. */
  #epochs = new Map();
  /** By shard: the end of a PUT that it has answered and is still reading. All else for the shard waits for that. */
  #reading = new Map();
  /** By shard: how often its state has been replaced. */
  #versions = new Map();
  #requests = 0;

  constructor(world, pod) {
    super(world, pod);
    this.isListening = true;
    if (world.random.chance(world.mix.attachedShare)) this.after(1, () => this.#attach());
  }

  /** It makes no promise of its own about when it acts. */
  epochFor() {
    return undefined;
  }

  /** Whether the shard's grant began in this process. */
  knows() {
    return true;
  }

  serve(request, response) {
    this.#requests++;
    response.on('close', () => this.#requests--);
    const shard = Number(request.headers['shardset-shard']);
    this.#inTurn(shard, () => response.destroyed || this.#route(shard, request, response));
  }

  async terminate() {
    this.isListening = false;
    while (this.#requests > 0) await sleep(10);
    this.exit();
  }

  #inTurn(shard, task) {
    if (this.#reading.has(shard)) void this.#reading.get(shard).then(task);
    else task();
  }

  #route(shard, request, response) {
    const { method, url, headers } = request;
    if (url !== `${STATE_PATH}/${shard}`) return void this.handle(shard, request, response);

    const { world } = this;
    const grant = { app: this, shard, epoch: Number(headers['shardset-epoch']) };
    const faults = world.nowMs < world.handlersFailUntilMs ? world.mix.handlerFaults[method] : [];
    const fault = world.random.chance(world.mix.handlerFaultShare) ? world.random.pick(faults) : undefined;
    world.note(
      `${fault ?? 'healthy'} ${method}`,
      `${this.name} gets ${method} ${shard} at ${grant.epoch}: ${fault ?? 'healthy'}`,
    );
    world.states.requested(method, grant);
    if (fault === 'hung') return;
    if (method === 'GET') void this.#give(grant, fault, response);
    else if (method === 'PUT') void this.#take(grant, fault, request, response);
    else void this.#forget(grant, fault, response);
  }

  #work(fault) {
    const { random, mix } = this.world;
    return sleep(
      fault === 'slow' ? random.between(0.1, 1.5) * mix.handoffMs : random.fraction() ** 3 * mix.slowMs,
    );
  }

  async #give({ shard }, fault, response) {
    const { random, mix, states } = this.world;
    await this.#work(fault);
    if (fault === 'failing') return void response.writeHead(500).end();
    let text = this.#states.get(shard) ?? '';
    if (fault === 'oversized') text += ' '.repeat(MAX_BYTES + 1 - text.length);
    if (text === '') {
      states.gaveNothing(this, shard);
      return void response.writeHead(mix.emptyStatus).end();
    }

    const framing = random.chance(0.3)
      ? { 'content-length': text.length }
      : { 'transfer-encoding': 'chunked' };
    response.writeHead(200, { 'content-type': 'text/plain', ...framing });
    const pieces = fault ? random.integer(2, 8) : random.integer(1, 3);
    const size = Math.ceil(text.length / pieces);
    for (; text.length > size; text = text.slice(size)) {
      response.write(text.slice(0, size));
      await this.#work();
      if (fault === 'dripping') await sleep(mix.handoffMs / 4);
      if (fault === 'broken off') return void response.destroy();
      if (fault === 'stalled') return;
    }
    response.end(text);
  }

  async #take(grant, fault, request, response) {
    if (fault === 'refusing') return void response.writeHead(415).end();
    if (fault === 'answering early')
      return void this.#reading.set(grant.shard, this.#takeLater(grant, request, response));
    const text = await readText(request);
    if (text !== undefined) await this.#replaceAndAnswer(grant, text, fault, response);
  }

  /** Unless the rest comes too, its answer must count for nothing. */
  async #takeLater(grant, request, response) {
    response.writeHead(204).end();
    const text = await readText(request);
    this.#reading.delete(grant.shard);
    if (text === undefined) return;
    this.#replace(grant, text);
    this.world.states.completed(grant);
  }

  #forget(grant, fault, response) {
    if (fault === 'failing') return void response.writeHead(500).end();
    return this.#replaceAndAnswer(grant, undefined, fault, response);
  }

  /** The change comes before the slow part, or else after it and only if the sidecar still waits. */
  async #replaceAndAnswer(grant, text, fault, response) {
    const isSound = fault !== 'failing';
    const isAtOnce = this.world.random.chance(0.5);
    if (isAtOnce) this.#replace(grant, text);
    await this.#work(fault);
    if (response.destroyed) return;
    if (!isAtOnce) this.#replace(grant, text);
    if (isSound) this.world.states.completed(grant);
    response.writeHead(isSound ? 204 : 500, fault === 'incomplete' ? { 'shardset-incomplete': 1 } : {}).end();
  }

  #replace(grant, text) {
    this.#states.set(grant.shard, text ?? '');
    this.#versions.set(grant.shard, (this.#versions.get(grant.shard) ?? 0) + 1);
    this.world.states.replaced(grant, text);
  }

  /** Returns the new state. */
  act(shard, epoch, line) {
    const { states } = this.world;
    // Where no DELETE comes, an app must forget by itself.
    const isKept = this.pod.movesState || this.#epochs.get(shard) === epoch;
    this.#epochs.set(shard, epoch);
    const before = (isKept && this.#states.get(shard)) || '';
    const after = `${before}${line}\n`;
    this.#states.set(shard, after);
    this.world.trace?.(`${this.name} acts for shard ${shard} at ${epoch}: ${line}`);
    states.acted({ app: this, shard, epoch }, before, after);
    return after;
  }

  /** Any request but those for the state. */
  async handle(shard, request, response) {
    const id = await readText(request);
    if (id === undefined) return;
    this.world.calls.handled(id, shard);
    const { epoch } = parseToken(request.headers['shardset-token']);
    if (request.url === '/add-in-two-steps' && !(await this.#firstStep(shard, epoch, id)))
      return void response.writeHead(503).end();
    const state = this.act(shard, epoch, `add ${id}`);
    await this.#work();
    this.world.calls.finished(id);
    const count = `${state.match(/^add /gm).length}`;
    response.writeHead(200, { 'content-length': count.length }).end(count);
  }

  /** It does not notice a caller that leaves. Resolves to false if the state that it began on is gone. */
  async #firstStep(shard, epoch, id) {
    const version = this.#versions.get(shard);
    this.act(shard, epoch, `begin ${id}`);
    await sleep(this.world.random.between(0, MAX_BETWEEN_STEPS_MS));
    return (
      this.#versions.get(shard) === version && this.#epochs.get(shard) === epoch && !this.#reading.has(shard)
    );
  }

  async #attach() {
    const stream = await this.callSidecar('GET', '/v1/events').catch(() => undefined);
    stream?.on('data', (chunk) => {
      for (const [, type, json] of `${chunk}`.matchAll(/event: (\w+)\ndata: (.*)/g)) {
        const event = JSON.parse(json);
        this.#inTurn(event.shard, () => this.#hear(type, event));
      }
    });
    if (stream) await readText(stream);
    this.#held.clear();
    this.after(RECONNECT_MS, () => this.#attach());
  }

  #hear(type, event) {
    const { shard, epoch } = event;
    if (type === 'snapshot') {
      for (const grant of [...event.shards, ...event.releasing]) this.#hear('acquired', grant);
      for (const grant of event.releasing) this.#hear('releasing', grant);
    } else if (type === 'acquired' && this.knows(shard)) {
      this.#held.set(shard, epoch);
      this.act(shard, epoch, `acquired ${epoch}`);
    } else if (type === 'lost') this.#held.delete(shard);
    else if (type === 'releasing') void this.#flush(event);
  }

  /** The last change, which a GET that came too soon would miss. */
  async #flush({ shard, epoch, timeoutMs }) {
    const deadlineMs = performance.now() + timeoutMs;
    await this.#work();
    if (this.#held.get(shard) !== epoch || performance.now() >= deadlineMs) return;
    this.act(shard, epoch, `flushed ${epoch}`);
    const path = `/v1/shards/${shard}/released`;
    await this.open({ method: 'POST', path, body: JSON.stringify({ epoch }) }).catch(() => undefined);
  }
}
