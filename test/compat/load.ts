import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { until } from '../support/http.js';
import { FIRST_RELEASE } from './builds.js';
import { askAll, routeAll } from './counters-client.js';

const KINDS = {
  route: { send: routeAll, type: 'plain' },
  'route with a key': { send: routeAll, type: 'plain', keyed: true },
  'route to a durable shard': { send: routeAll, type: 'durable' },
  ask: { send: askAll, type: 'plain' },
  'ask with a key': { send: askAll, type: 'plain', keyed: true },
  'direct ask': { send: askAll, type: 'direct' },
  'direct ask with a key': { send: askAll, type: 'direct', keyed: true },
  'ask of a remembered entity': { send: askAll, type: 'remembered' },
  "ask with the user's own store": { send: askAll, type: 'own-store', keyed: true },
  'ask of a durable shard': { send: askAll, type: 'durable' },
};
const KINDS_SINCE_0_2 = { 'ask with a codec and a key': { send: askAll, type: 'rich', keyed: true } };
const KEYS = Array.from({ length: 32 }, (_, index) => `key-${index}`);
const CALLS_AT_ONCE = 4;

/** Increments through every pod, in every way. No call is tried again, so each failure shows. */
export class Load {
  calls = 0;
  failures = [];
  /** For each counter, the counts that its increments were answered with. */
  private counts = new Map();
  private keyedCalls = [];
  private callers = new Map();
  /** Which kinds of call went from which pod to which owner. */
  private paths = new Set();

  constructor(release) {
    this.kinds = release === FIRST_RELEASE ? KINDS : { ...KINDS, ...KINDS_SINCE_0_2 };
  }

  /** Each kind has a caller of its own, so that a handoff meets calls of all kinds. */
  addCaller(pod) {
    const stop = new AbortController();
    const loops = Object.keys(this.kinds).map(async (kind) => {
      for (let turn = 0; !stop.signal.aborted; turn++) await this.increment(pod, kind, turn);
    });
    this.callers.set(pod, { stop, loops });
  }

  async removeCaller(pod) {
    const { stop, loops } = this.callers.get(pod);
    this.callers.delete(pod);
    stop.abort();
    await Promise.all(loops);
  }

  async stop() {
    await Promise.all([...this.callers.keys()].map((pod) => this.removeCaller(pod)));
  }

  /** Waits until, from now on, each pod has had each kind of call answered by each pod. Throws on a failed call. */
  async crossesAllPods() {
    const pods = [...this.callers.keys()].map(({ name }) => name);
    const wanted = Object.keys(this.kinds).flatMap((kind) =>
      pods.flatMap((from) => pods.map((to) => `${kind}: ${from} to ${to}`)),
    );
    const missing = () => wanted.filter((path) => !this.paths.has(path));
    this.paths.clear();
    await until(
      () => missing().join(', '),
      () => this.failures.length > 0 || missing().length === 0,
    );
    if (this.failures.length > 0)
      throw new Error(`${this.failures.length} calls failed:\n${this.failures.slice(0, 20).join('\n')}`);
  }

  /** Counters whose answers were not 1 to N, once each, or that do not stand at N. */
  async inexactCounters(pod) {
    const inexact = [];
    for (const [counter, counts] of this.counts) {
      const [type, key] = counter.split('/');
      const [{ reply, error }] = await askAll(pod, [{ type, key, message: {} }]);
      const answeredInOrder = counts.toSorted((a, b) => a - b).every((count, index) => count === index + 1);
      if (!answeredInOrder || reply?.count !== counts.length)
        inexact.push({
          counter,
          acknowledged: counts.length,
          stored: reply?.count ?? error,
          answeredInOrder,
        });
    }
    return inexact;
  }

  /** Repeats about 100 keyed calls from all over the run, and returns those that got another reply. */
  async changedRepeats(pod) {
    const step = Math.ceil(this.keyedCalls.length / 100);
    const sample = this.keyedCalls.filter((_, index) => index % step === 0);
    const outcomes = await askAll(
      pod,
      sample.map(({ call }) => call),
    );
    return sample
      .map((first, index) => ({ ...first, repeat: outcomes[index] }))
      .filter(({ reply, repeat }) => !isDeepStrictEqual(repeat, { reply }));
  }

  private async increment(pod, kind, turn) {
    const { send, type, keyed } = this.kinds[kind];
    const calls = Array.from({ length: CALLS_AT_ONCE }, (_, index) => ({
      type,
      key: KEYS[(turn * CALLS_AT_ONCE + index) % KEYS.length],
      message: { add: 1 },
      idempotencyKey: keyed ? randomUUID() : undefined,
    }));
    const outcomes = await send(pod, calls).catch((error) => calls.map(() => ({ error: String(error) })));
    for (const [index, call] of calls.entries()) {
      const { reply, error } = outcomes[index];
      this.calls++;
      if (!reply) {
        this.failures.push(`${kind} from ${pod.name} for ${call.key}: ${error}`);
        continue;
      }
      const counter = `${type}/${call.key}`;
      if (!this.counts.has(counter)) this.counts.set(counter, []);
      this.counts.get(counter).push(reply.count);
      this.paths.add(`${kind}: ${pod.name} to ${reply.pod}`);
      if (keyed) this.keyedCalls.push({ call, reply });
    }
  }
}
