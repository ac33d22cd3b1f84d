// With DRILL=1 the load is routed calls at the default settings. Otherwise the apps report it, and time is short.
import { setTimeout as holdFor } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { shardOf } from '../../core/keys/hash.js';
import { readAssignments } from '../../core/resource/assignments.js';
import { pollUntil } from '../../runtime/waiting.js';
import { Random } from '../sim/random.js';
import { call, metric } from '../support/http.js';
import { report } from '../support/report.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const IS_DRILL = Boolean(process.env.DRILL);
const [SHARDS, PODS, CALLERS] = [1024, 8, 16];
const STILL_MS = IS_DRILL ? 120_000 : 10_000;
const context = useControlPlane(startControlPlane);

/** One key in each shard. Their order, and so their rank, is as good as random. */
const tenants = (() => {
  const byShard = new Map();
  for (let index = 0; byShard.size < SHARDS; index++) {
    const shard = shardOf(`tenant${index}`, SHARDS, 'murmur2');
    if (!byShard.has(shard))
      byShard.set(shard, { key: `tenant${index}`, shard, load: 1 / (byShard.size + 1) });
  }
  return [...byShard.values()];
})();
const total = (some) => some.reduce((sum, { load }) => sum + load, 0);
const BEST = Math.max(total(tenants) / PODS, tenants[0].load);

async function sendCalls(pods, random, tally, signal) {
  const whole = total(tenants);
  while (!signal.aborted) {
    let lot = random.fraction() * whole;
    const { key } = tenants.find(({ load }) => (lot -= load) <= 0) ?? tenants[0];
    const { status } = await call(`${random.pick(pods).url}/v1/route/${key}/`, '');
    tally[status === 200 ? 'calls' : 'failed']++;
  }
}

async function sendReports(pods, random, signal) {
  while (!signal.aborted) {
    const reports = tenants.map(({ shard, load }) => ({ shard, load: load * random.between(0.95, 1.05) }));
    await Promise.all(pods.map(({ url }) => call(`${url}/v1/load`, { reports })));
    await holdFor(300);
  }
}

test(
  'LeastLoaded brings a Zipf workload within 10% of the best, moves under 15%, and stays still',
  { timeout: 900_000, tags: 'long' },
  async () => {
    const set = await context.newSet();
    const handler = (_request, response) => response.writeHead(200, { 'content-length': 0 }).end();
    const pods = await Promise.all(
      Array.from({ length: PODS }, (_, index) => set.addPod(`p${index}`, { handler })),
    );
    const operator = await set.startOperator([`--namespace=${set.namespace}`]);
    const hasty = { load: { source: 'Reported', smoothingSeconds: 3 }, rebalance: { intervalSeconds: 2 } };
    await set.create({
      shards: SHARDS,
      placement: { strategy: 'LeastLoaded' },
      ...(IS_DRILL ? { rebalance: {} } : hasty),
    });
    await set.converged();
    const busiest = async () => {
      const { members } = readAssignments(await set.read());
      return (
        Math.max(...members.map(({ grants }) => total(tenants.filter(({ shard }) => grants.has(shard))))) /
        BEST
      );
    };
    const moves = () => metric(operator.url, 'shardset_freed_shards_total');
    const [before, movesBefore, startedAtMs] = [await busiest(), await moves(), performance.now()];
    expect(before).toBeGreaterThan(1.5);

    const [stop, random, tally] = [new AbortController(), new Random(1), { calls: 0, failed: 0 }];
    const senders = IS_DRILL
      ? Array.from({ length: CALLERS }, () => sendCalls(pods, random, tally, stop.signal))
      : [sendReports(pods, random, stop.signal)];
    try {
      const isDone = async () =>
        (await busiest()) < 1.1 && (await set.condition('Balanced')).status === 'True';
      expect(
        await pollUntil(async () => {
          await holdFor(500);
          return isDone();
        }, 300_000),
      ).toBe(true);
      const seconds = (performance.now() - startedAtMs) / 1000;
      const { lastEpoch } = await set.status();
      await holdFor(STILL_MS);
      const figures = {
        before,
        after: await busiest(),
        moves: (await moves()) - movesBefore,
        seconds,
        ...tally,
      };
      report('Zipf', figures);
      expect(figures.after < 1.1).toBe(true);
      expect(figures.moves < 0.15 * SHARDS).toBe(true);
      expect(tally.failed).toBe(0);
      expect((await set.status()).lastEpoch).toBe(lastEpoch);
    } finally {
      stop.abort();
      await Promise.all(senders);
    }
  },
);
