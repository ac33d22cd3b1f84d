import { randomInt, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Client, Pool } from 'undici';
import { shardOf } from '../dist/core/keys/hash.js';
import { overlapsIn } from './spans.js';

const PART_EVERY_MS = 1000;

/**
 * Streamed answers that are always in flight, beside short calls that come at a steady rate whatever becomes of the
 * earlier ones. Every request has a key of its own, and none is repeated. Half of them go to each balancer.
 */
export class StreamLoad {
  counts = { finished: 0, cut: 0, calls: 0, failed: 0 };
  /** Each wait is filed under the step in which its request was due. */
  step = 'start';
  #waitsMs = { calls: {}, firstBytes: {} };
  #failures = [];
  #spansByShard;
  #isDone = false;
  #running;

  constructor({ requests, connections }, { shards, streams, leastSeconds, mostSeconds, callsPerSecond }) {
    const urls = [requests, connections];
    const lengthMs = () => randomInt(leastSeconds * 1000, mostSeconds * 1000);
    this.#spansByShard = Array.from({ length: shards }, () => []);
    this.#running = Promise.all([
      ...Array.from({ length: streams }, (_, index) => this.#keepStreaming(urls[index % 2], lengthMs)),
      this.#keepCalling(urls, 1000 / callsPerSecond),
    ]);
  }

  async finish() {
    this.#isDone = true;
    await this.#running;
    const shards = this.#spansByShard;
    return {
      ...this.counts,
      firstFailures: this.#failures.slice(0, 10),
      movedShards: shards.filter((spans) => spans.some(({ pod }) => pod !== spans[0].pod)).length,
      // A random key seldom comes twice, but no key can be on two pods at once unless its shard is.
      splitShards: shards.filter((spans) => overlapsIn(spans).length > 0).length,
      waitsMs: this.#waitsMs,
    };
  }

  /** It keeps its connection for as long as the other end lets it, and so may go on reaching a pod that is leaving. */
  async #keepStreaming(url, lengthMs) {
    const connection = new Client(url);
    // Or all would begin in the same instant.
    await sleep(Math.random() * lengthMs());
    while (!this.#isDone) await this.#stream(connection, lengthMs());
    await connection.close();
  }

  async #stream(connection, ms) {
    const [key, text, parts] = [randomUUID(), randomUUID(), Math.ceil(ms / PART_EVERY_MS)];
    const path = `/rooms/${key}?ms=${ms}&parts=${parts}`;
    const noteWait = this.#timing('firstBytes', performance.now());
    let received = '';
    try {
      const { statusCode, body } = await connection.request({ method: 'POST', path, body: text });
      for await (const chunk of body) {
        if (received === '') noteWait();
        received += chunk;
      }
      const expected = Array.from({ length: parts }, (_, part) => `${part} ${text}\n`).join('');
      if (statusCode !== 200 || !received.startsWith(expected)) throw new Error(`${statusCode}`);
      this.#noteSpan(key, JSON.parse(received.slice(expected.length)));
      this.counts.finished++;
    } catch ({ message }) {
      this.counts[received.startsWith(`0 ${text}`) ? 'cut' : 'failed']++;
      await this.#fail(path, `${message}, after ${JSON.stringify(received.slice(-200))}`);
    }
  }

  async #keepCalling(urls, everyMs) {
    const pools = urls.map((url) => new Pool(url));
    const calls = [];
    for (let dueAtMs = performance.now(); !this.#isDone; dueAtMs += everyMs) {
      while (dueAtMs > performance.now()) await sleep(dueAtMs - performance.now());
      calls.push(this.#call(pools[calls.length % 2], dueAtMs));
    }
    await Promise.all(calls);
    await Promise.all(pools.map((pool) => pool.close()));
  }

  async #call(pool, dueAtMs) {
    const key = randomUUID();
    const request = { method: 'POST', path: `/rooms/${key}`, body: randomUUID() };
    const noteWait = this.#timing('calls', dueAtMs);
    this.counts.calls++;
    try {
      const { statusCode, body } = await pool.request(request);
      const text = await body.text();
      noteWait();
      const answer = statusCode === 200 && JSON.parse(text);
      if (answer.url !== request.path || answer.body !== request.body)
        throw new Error(`${statusCode} ${text}`);
      this.#noteSpan(key, answer);
    } catch ({ message }) {
      this.counts.failed++;
      await this.#fail(request.path, message);
    }
  }

  #timing(kind, sinceMs) {
    const waitsMs = (this.#waitsMs[kind][this.step] ??= []);
    return () => waitsMs.push(Math.round(performance.now() - sinceMs));
  }

  #noteSpan(key, { pod, fromMs, toMs }) {
    this.#spansByShard[shardOf(key, this.#spansByShard.length, 'murmur2')].push({ pod, fromMs, toMs });
  }

  /** The pause keeps a caller that fails at once from taking the whole processor. */
  #fail(path, message) {
    this.#failures.push(`${new Date().toISOString()} (${this.step}) ${path}: ${message}`);
    return sleep(50);
  }
}
