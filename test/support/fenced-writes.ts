import { randomInt } from 'node:crypto';
import { sleep } from '../../runtime/waiting.js';
import { call } from './http.js';

const SHARDS = 8;

/** A service behind a guard, and owners that write to it, some with tokens that they have kept too long. */
export class FencedWrites {
  /** In the order in which they reached the service. */
  applied = [];
  acknowledged = [];
  refused = [];
  private stop = new AbortController();
  private writers = [];

  handler = ({ headers }, response) => {
    this.applied.push(`${headers['shardset-machine']} ${headers['shardset-admitted-token']}`);
    response.end();
  };

  startWriter(pod, guard) {
    this.writers.push(this.write(pod, guard));
  }

  async finish() {
    this.stop.abort();
    await Promise.all(this.writers);
  }

  violations() {
    const latest = new Map();
    const outOfOrder = this.applied.filter((write) => {
      const [machine, , shard, epoch, sequence] = write.split(/ v1:|:/);
      const [last, next] = [latest.get(`${machine} ${shard}`), BigInt(epoch) * 2n ** 64n + BigInt(sequence)];
      latest.set(`${machine} ${shard}`, next);
      return next <= last;
    });
    const applied = new Set(this.applied);
    return [
      ...outOfOrder.map((write) => `doubled or out of order: ${write}`),
      ...this.acknowledged.filter((write) => !applied.has(write)).map((write) => `lost: ${write}`),
      ...this.refused.filter((write) => applied.has(write)).map((write) => `refused, yet applied: ${write}`),
    ];
  }

  private async write(pod, guard) {
    const { signal } = this.stop;
    const kept = [];
    while (!signal.aborted) {
      await sleep(20, signal);
      const fresh = await pod.token(randomInt(SHARDS) * 32).catch(() => undefined);
      if (fresh && randomInt(5) === 0) kept.push(fresh);
      const token = kept.length > 20 ? kept.shift() : fresh;
      if (!token || kept.includes(token)) continue;
      const machine = `m${randomInt(3)}`;
      const headers = { 'shardset-machine': machine, 'shardset-token': token };
      const url = `${pod.url}/v1/guarded/${new URL(guard.peerUrl).host}/`;
      const { status } = await call(url, '', { headers, signal }).catch(() => ({}));
      if (status === 200) this.acknowledged.push(`${machine} ${token}`);
      if (status === 412) this.refused.push(`${machine} ${token}`);
    }
  }
}
