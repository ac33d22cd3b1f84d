// A pod with 32,768 small states leaves, on a real API server and with the default timeout.
// BENCH_SHARDS is the set's size. BENCH_ATTACH=1 has the app answer each release.
import { metric } from '../support/http.js';
import { drain } from '../support/many-sets.js';
import { leaseWritesOf, startsIn, startWithStates, statesIn } from '../support/many-shards.js';
import { SHARDSET } from '../support/processes.js';
import { figure, figureRow, limitRow } from './measure.js';
import { cpuSeconds, newSet, peakRssMiB, startRealPlane } from './tools.js';

const SHARDS = Number(process.env.BENCH_SHARDS ?? 65_536);

export async function measure(scope) {
  const set = await newSet(scope, await startRealPlane(scope));
  const operator = await set.startOperator([`--namespace=${set.namespace}`], SHARDSET);
  const spec = { shards: SHARDS, rebalance: { paused: true }, handoff: { transfer: {} } };
  const [from, to] = await startWithStates(set, spec, { ATTACH: process.env.BENCH_ATTACH ?? '' });

  const processes = [from.sidecar, to.sidecar, from.app, to.app, operator];
  const counts = async () => [
    (await leaseWritesOf(from)) + (await leaseWritesOf(to)),
    await metric(operator.url, 'shardset_status_writes_total'),
    ...processes.map(cpuSeconds),
  ];
  const before = await counts();
  const startedAtMs = performance.now();
  await drain(from);
  const seconds = (performance.now() - startedAtMs) / 1000;
  const [leaseWrites, statusWrites, ...cpu] = (await counts()).map((count, index) => count - before[index]);
  const [warm, arrived] = [await startsIn(to, 'warm'), (await statesIn(to)) - SHARDS / 2];
  const peaks = [from, to].map(({ sidecar }) => peakRssMiB(sidecar));
  return [
    limitRow(`${figure(SHARDS / 2)} small states leaving a pod`, [seconds], ' s', 30),
    {
      ...figureRow('its warm starts, and the states that arrived', `${figure(warm)}, ${figure(arrived)}`),
      target: 'all',
      isMet: warm === SHARDS / 2 && arrived === SHARDS / 2,
    },
    figureRow('writes of Leases, and of the status', `${leaseWrites}, ${statusWrites}`),
    figureRow(
      'CPU time: old and new sidecar, their apps, operator',
      `${cpu.map((each) => each.toFixed(1)).join(', ')} s`,
    ),
    { ...limitRow("the two sidecars' peak memory", peaks, ' MiB', 256), isMet: Math.max(...peaks) < 256 },
  ];
}
