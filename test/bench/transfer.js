// State that moves with its shard, on a real API server: what it does for a cache, and how fast its bytes go.
// BENCH_TRANSFER_SHRINK=16 divides the cache and the state by that, for a trial.
import { Pool } from 'undici';
import { call, metric, until } from '../support/http.js';
import { drain, undrain } from '../support/many-sets.js';
import { figure, figureRow, interleaved, limitRow, ratioRow, times } from './measure.js';
import { cpuSeconds, newSet, peakRssMiB, programPath, startRealPlane } from './tools.js';

const SHRINK = Number(process.env.BENCH_TRANSFER_SHRINK ?? 1);

const CACHE = { pods: 3, shards: 256, entries: 16_384 / SHRINK, keys: 100_000 / SHRINK, callers: 64 };
/** In calls. The warm-up fills the cache, and the tail has the misses that the last move causes. */
const [WARM_UP, STEADY, TAIL, STRETCH] = [81_920, 49_152, 8192, 8192].map((calls) => calls / SHRINK);

const STATE_MIB = 1024 / SHRINK;
/** As many as a sidecar moves at once, in a set of 16 shards and of 256. */
const COPIES_AT_ONCE = { 16: 4, 256: 8 };

const hitPercent = (outcomes) => (100 * outcomes.filter(Boolean).length) / outcomes.length;

/** Asks for keys whose popularity follows Zipf's law, and lists whether each call was a hit. Any failed call is an error. */
function startLookUps(url) {
  const pool = new Pool(url);
  const outcomes = [];
  let isOver = false;
  const callers = times(CACHE.callers, async () => {
    while (!isOver) {
      const path = `/v1/route/key${Math.floor(CACHE.keys ** Math.random())}/`;
      const { statusCode, body } = await pool.request({ method: 'GET', path });
      if (statusCode > 201) throw new Error(`a call was answered ${statusCode}: ${await body.text()}`);
      await body.dump();
      outcomes.push(statusCode === 200);
    }
  });
  return {
    async during(task) {
      const from = outcomes.length;
      await Promise.race([task(), callers]);
      return outcomes.slice(from);
    },
    async more(calls) {
      const target = outcomes.length + calls;
      while (outcomes.length < target) {
        const made = outcomes.length;
        await until('an answer', () => outcomes.length > made);
      }
    },
    async stop() {
      isOver = true;
      await callers;
      await pool.close();
    },
  };
}

/** As a Deployment with maxSurge: 1 and maxUnavailable: 0. */
async function rollCache(scope, plane, handoff) {
  const set = await newSet(scope, plane);
  const add = (version, index) =>
    set.addPod(`v${version}-${index}`, {
      labels: { app: set.name, 'shardset.dev/version': `${version}` },
      command: [process.execPath, programPath('cache')],
      env: { ENTRIES_PER_SHARD: CACHE.entries / CACHE.shards },
    });
  const [oldPods, gateway] = await Promise.all([
    times(CACHE.pods, (index) => add(1, index)),
    set.addProxy('gateway'),
    set.startOperator(),
  ]);
  await set.create({ shards: CACHE.shards, handoff });
  await set.converged();

  const load = startLookUps(gateway.url);
  await load.during(() => load.more(WARM_UP));
  const steady = await load.during(() => load.more(STEADY));
  const rollout = await load.during(async () => {
    for (const [index, old] of oldPods.entries()) {
      await add(2, index);
      await old.terminate();
    }
    await set.converged();
    await load.more(TAIL);
  });
  await load.stop();
  const starts = async (labels) => {
    const series = `shardset_sidecar_shard_starts_total${labels}`;
    const counts = await Promise.all([...set.pods.values()].map(({ peerUrl }) => metric(peerUrl, series)));
    return counts.reduce((sum, count = 0) => sum + count, 0);
  };
  const [all, warm] = [await starts(''), await starts('{result="warm"}')];
  await set.scope.close();
  return { steady, rollout, warmStarts: `${warm} of ${all}` };
}

function hitRateRows(name, { steady, rollout }, maxPoints) {
  const stretches = Array.from({ length: Math.floor(rollout.length / STRETCH) }, (_, index) =>
    hitPercent(rollout.slice(index * STRETCH, (index + 1) * STRETCH)),
  );
  const row = (what, percent, limit) => {
    const points = percent - hitPercent(steady);
    return {
      what,
      ours: `${percent.toFixed(1)}%`,
      baseline: `steady: ${hitPercent(steady).toFixed(1)}%`,
      ratio: `${points.toFixed(1)} points`,
      target: limit ? `within ${limit} point` : '',
      isMet: limit && Math.abs(points) <= limit,
    };
  };
  return [
    row(`hit rate in a rollout (${figure(rollout.length)} calls), ${name}`, hitPercent(rollout), maxPoints),
    row(`its worst ${figure(STRETCH)} calls`, Math.min(...stretches)),
  ];
}

/** A move is timed from the request to drain to its answer, so it includes every write to the API server. */
async function moveState(scope, plane, shards) {
  const set = await newSet(scope, plane);
  const options = {
    command: [process.execPath, programPath('state-holder')],
    env: { SHARDS: shards, SHARD_BYTES: (STATE_MIB * 2 ** 20) / shards },
  };
  const appUrl = ({ appPort }) => `http://127.0.0.1:${appPort}`;
  const order = async (pod, path) => (await call(appUrl(pod) + path, '')).body;
  let [from] = await Promise.all([set.addPod('a', options), set.startOperator()]);
  await set.create({ shards, rebalance: { paused: true }, handoff: { timeoutSeconds: 120, transfer: {} } });
  await set.converged();
  let to = await set.addPod('b', options);
  await order(from, '/fill');
  const checksum = await order(from, '/checksum');

  const cpu = () => [from, to].reduce((sum, pod) => sum + cpuSeconds(pod.app) + cpuSeconds(pod.sidecar), 0);
  const timed = async (task) => {
    await until('both members to be in good standing', async () => {
      const { members } = await set.status();
      return members.filter(({ state }) => !state).length === 2;
    });
    const [startedAtMs, cpuBefore] = [performance.now(), cpu()];
    await task();
    const [seconds, cpuUsed] = [(performance.now() - startedAtMs) / 1000, cpu() - cpuBefore];
    if ((await order(to, '/checksum')) !== checksum)
      throw new Error(`the state did not arrive:\n${from.sidecar.stdout}${to.sidecar.stdout}`);
    return { rate: STATE_MIB / seconds, cpuUsed };
  };
  const contenders = {
    async moved() {
      const round = await timed(() => drain(from));
      await undrain(from);
      [from, to] = [to, from];
      return round;
    },
    async copied() {
      const round = await timed(() =>
        order(to, `/copy?from=${appUrl(from)}&atOnce=${COPIES_AT_ONCE[shards]}`),
      );
      await order(to, '/clear');
      return round;
    },
  };
  const { moved, copied } = await interleaved(contenders, 3);
  const compare = (what, field, unit, target) => {
    const [ours, baseline] = [moved, copied].map((rounds) => rounds.map((round) => round[field]));
    return ratioRow(what, ours, ['a plain HTTP copy', baseline], unit, target);
  };
  const peaks = [from, to].map(({ sidecar }) => peakRssMiB(sidecar));
  await set.scope.close();
  const what = `${figure(STATE_MIB)} MiB of state moving, in ${shards} shards`;
  return [
    compare(what, 'rate', ' MiB/s', { atLeast: 0.5 }),
    compare('CPU time of the two pods', 'cpuUsed', ' s', {}),
    { ...limitRow("the two sidecars' peak memory", peaks, ' MiB', 256), isMet: Math.max(...peaks) < 256 },
  ];
}

export async function measure(scope) {
  const plane = await startRealPlane(scope);
  const withTransfer = await rollCache(scope, plane, { transfer: {} });
  return [
    ...hitRateRows('with transfer', withTransfer, 1),
    figureRow('its warm starts', withTransfer.warmStarts),
    ...hitRateRows('without', await rollCache(scope, plane, {})),
    ...(await moveState(scope, plane, 16)),
    ...(await moveState(scope, plane, 256)),
  ];
}
