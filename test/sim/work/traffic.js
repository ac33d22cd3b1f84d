// The callers of an app with long work, and the shapes of their work.
import { sleep } from '../kernel.js';
import { shardOf } from '../product.js';
import { readText } from '../transfer/app.js';
import { DOOR_PATH } from './sidecar.js';

export const SESSION_IDLE_SECONDS = 4;
export const ID_HEADER = 'x-session';
const SESSION_STEP_MS = 2000;
/** A call that says nothing for longer than this fails, whatever its shard does. */
const LONGEST_SILENCE_MS = 25_000;
/** A flow lasts until a change could have chosen its shard, and then while the shard is to move. */
const [LEAST_FLOW_MS, MOST_FLOW_MS] = [3000, 18_000];

export const KINDS_OF_WORK = [
  'stream',
  'slow call',
  'question',
  'hold',
  'session',
  'login',
  'stalled download',
];

export class Traffic {
  /** By id. */
  calls = new Map();
  /** Once this is false, all work comes to its end. */
  isWorking = true;
  #keys = 0;

  constructor(world) {
    this.world = world;
  }

  /** One that nothing has used. */
  keyIn(shard) {
    while (shardOf(`k${++this.#keys}`, this.world.shards, 'murmur2') !== shard);
    return `k${this.#keys}`;
  }

  /** Takes a step now and then, until the work is over. Resolves to false if a step does first. */
  async repeat({ forMs }, everyMs, step) {
    const endMs = performance.now() + forMs;
    for (;;) {
      await sleep(Math.min(everyMs, endMs - performance.now()));
      if (!this.isWorking || performance.now() >= endMs) return true;
      if (!(await step())) return false;
    }
  }

  /** Begins long work. With an infinite `forMs`, it lasts for as long as its kind can. */
  begin(kind, shard, forMs) {
    const { random } = this.world;
    const plan = { shard, key: this.keyIn(shard), forMs, isLeftToLapse: random.chance(0.3) };
    const silent = { ...plan, forMs: Math.min(forMs, LONGEST_SILENCE_MS) };
    const ways = {
      stream: (app) => this.call(app, { ...plan, kind: 'stream' }),
      'slow call': (app) => this.call(app, { ...silent, kind: 'slow' }),
      question: (app) => this.#ask(app, silent),
      hold: (app) => this.call(app, { ...plan, kind: 'begin hold' }),
      session: (app) => this.#useSession(app, plan),
      login: (app) => this.#logIn(app, forMs),
      'stalled download': (app) => this.call(app, { ...silent, kind: 'download' }),
    };
    this.world.note(`work: ${kind}`);
    this.#inSomeApp(ways[kind]);
  }

  short(shard, plan) {
    const call = { kind: 'short', shard, key: this.keyIn(shard), forMs: 1, ...plan };
    this.#inSomeApp((app) => this.call(app, call));
  }

  /** Short calls that overlap, so that the shard is never quiet by itself. Each may make a nested call to `partner`. */
  async flow(shard, longestMs, partner) {
    const { world } = this;
    const sinceMs = world.nowMs;
    const lastsMs = () => (world.orders.has(shard) ? MOST_FLOW_MS : LEAST_FLOW_MS);
    let wasOrdered = false;
    while (this.isWorking && world.nowMs < sinceMs + lastsMs()) {
      wasOrdered ||= world.orders.has(shard);
      const next = partner === undefined ? undefined : this.#hop(partner, this.keyIn(partner));
      this.short(shard, { forMs: world.random.between(0.6, 1) * longestMs, next });
      await world.sleep(0.45 * longestMs);
    }
    if (wasOrdered) world.note('steady calls in a shard that is to move');
  }

  /**
   * A slow call that, after `forMs`, needs another key of its own shard by way of the shard `via`. Just before that, a call
   * that nothing waits for goes the same way, and so is ahead of it in an ordered set's queue.
   */
  nestLate(shard, via, forMs) {
    const { world } = this;
    const key = this.keyIn(shard);
    const detour = () => ({ ...this.#hop(via, this.keyIn(via)), next: this.#hop(shard, key) });
    world.note('late nested call');
    this.short(shard, { kind: 'slow', forMs, next: detour() });
    world.later(forMs - world.random.between(0.05, 0.08) * forMs, () => this.short(via, detour()));
  }

  /** Resolves to the call, with the `headers` of its response unless it has failed. */
  async call(app, plan, headers) {
    const { world } = this;
    const call = { ...plan, id: `m${this.calls.size + 1}`, app };
    const { id, kind, shard, key } = call;
    this.calls.set(id, call);
    world.trace?.(`${app.name} sends ${id} (${kind}) to ${key} in shard ${shard}`);
    world.calls.sent(call);
    plan.onSent?.(call);
    const way = call.isOutside
      ? { path: DOOR_PATH, headers }
      : { path: '/work', headers: { ...headers, 'shardset-key': key } };
    const request = { method: 'POST', ...way, body: id };
    const response = await app.open(request).catch(() => undefined);
    if (kind === 'download' && response?.statusCode === 200) {
      response.pause();
      await this.repeat(call, SESSION_STEP_MS, () => !response.destroyed);
    }
    const text = response?.destroyed === false ? await readText(response.resume()) : undefined;
    world.trace?.(`${app.name} gets for ${id}: ${response?.statusCode} ${text?.slice(0, 200)}`);
    if (response?.statusCode !== 200 || text === undefined) world.calls.failed(call, text ?? 'it broke off');
    else world.calls.answered(Object.assign(call, { headers: response.headers }));
    return call;
  }

  #hop(shard, key) {
    return { kind: 'short', shard, key, forMs: 1 };
  }

  /** Mostly one that is to stay, since a caller's work ends with it. */
  #inSomeApp(action) {
    const { random, cluster } = this.world;
    const listening = cluster.running.filter(({ app, sidecar }) => app.isListening && sidecar.isListening);
    const staying = listening.filter(({ phase }) => phase === 'running');
    const { app } = random.pick(staying.length > 0 ? staying : listening) ?? {};
    app?.after(0, () => app.isListening && action(app));
  }

  /** The handler waits for a second request for its key. */
  #ask(app, plan) {
    const { shard, key, forMs } = plan;
    let question;
    const onAsked = () =>
      this.world.later(forMs, () => this.short(shard, { kind: 'confirmation', key, question }));
    return this.call(app, { ...plan, kind: 'question', onAsked, onSent: (call) => (question = call) });
  }

  /** An outside client, whose first request has no key. Each later one enters by any door, with the id that it was given. */
  async #logIn(app, forMs) {
    const login = await this.call(app, { kind: 'login', isOutside: true });
    if (!login.headers) return;
    const { shard, key } = login;
    const visit = (sender) =>
      this.call(
        sender,
        { kind: 'visit', isOutside: true, shard, key, login },
        { [ID_HEADER]: login.headers[ID_HEADER] },
      );
    await this.repeat({ forMs }, SESSION_STEP_MS, () => {
      this.#inSomeApp(visit);
      return true;
    });
  }

  async #useSession(app, plan) {
    const { headers, opened } = await this.call(app, { ...plan, kind: 'begin session' });
    if (!headers) return;
    const send = async (kind) => {
      const call = { ...plan, kind, forMs: 1, session: opened };
      return (await this.call(app, call, { 'shardset-session': headers['shardset-session'] })).headers;
    };
    const hasLasted = await this.repeat(plan, SESSION_STEP_MS, () => send('short'));
    if (hasLasted && !plan.isLeftToLapse) await send('end session');
  }
}
