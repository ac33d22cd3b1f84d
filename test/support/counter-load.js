import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { request } from 'undici';

const KEYS = 200;
const MAX_CALLS = 2_000_000;
const MAX_DURATION_MS = 10 * 60_000;

/** Callers that add 1 to random counters. Each reply holds the new count, so a lost or doubled add shows in it. */
export class CounterLoad {
  calls = 0;
  repeats = 0;
  slowestMs = 0;
  failures = [];
  counts = Array.from({ length: KEYS }, () => []);
  endsAtMs = performance.now() + MAX_DURATION_MS;

  /** With `repeatsUnknown`, each call has an Idempotency-Key and is repeated until its outcome is known. */
  constructor(sidecarUrl, name, callers, repeatsUnknown) {
    Object.assign(this, { sidecarUrl, name, repeatsUnknown });
    this.running = Promise.all(Array.from({ length: callers }, () => this.call()));
  }

  /** `inexact` lists the keys whose replies were not exactly 1 to N, or whose final count is not N. */
  async finish() {
    this.endsAtMs = 0;
    await this.running;
    const inexact = [];
    for (const [key, counts] of this.counts.entries()) {
      const isSequence = counts.sort((a, b) => a - b).every((count, index) => count === index + 1);
      if (!isSequence || (await this.add(key, 0, {})).count !== counts.length) inexact.push(key);
    }
    const { name, calls, failures, repeats, slowestMs } = this;
    const summary = `${name}: ${calls} calls, ${failures.length} failed, ${repeats} repeated, slowest ${Math.round(slowestMs)} ms`;
    return { summary, failures: failures.slice(0, 5), inexact, repeats };
  }

  /** After `finish`: the keys that have lost their counts. Any other count that differs is `changed`. */
  async recount() {
    const [cold, changed] = [[], []];
    for (const [key, { length }] of this.counts.entries()) {
      const { count } = await this.add(key, 0, {});
      if (count !== length) (count === 0 ? cold : changed).push(`${this.name}-${key}`);
    }
    const counted = this.counts.flatMap(({ length }, key) => (length > 0 ? `${this.name}-${key}` : []));
    return { counted, cold, changed };
  }

  async call() {
    while (performance.now() < this.endsAtMs && this.calls < MAX_CALLS) {
      const [key, startMs] = [randomInt(KEYS), performance.now()];
      const headers = this.repeatsUnknown ? { 'idempotency-key': `${this.calls}` } : {};
      this.calls++;
      let reply = await this.add(key, 1, headers);
      for (
        let tries = 0;
        this.repeatsUnknown && reply.code === 'outcome_unknown' && tries < 50;
        tries++, this.repeats++
      ) {
        await sleep(100);
        reply = await this.add(key, 1, headers);
      }
      if (reply.count === undefined) this.failures.push(reply);
      else this.counts[key].push(reply.count);
      this.slowestMs = Math.max(this.slowestMs, performance.now() - startMs);
    }
  }

  add(key, add, headers) {
    const options = { method: 'POST', headers, body: JSON.stringify({ add }), headersTimeout: 120_000 };
    return request(`${this.sidecarUrl}/v1/route/${this.name}-${key}/entities/counter`, options)
      .then(({ body }) => body.json())
      .catch((error) => ({ detail: error.message }));
  }
}
