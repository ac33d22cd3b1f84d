// Streams and short calls through 3 → 5 → 2 pods and a rollout.
import { setTimeout as sleep } from 'node:timers/promises';
import { frontDoor } from '../../pods/workloads.js';
import { figure, quantile } from '../measure.js';
import { Service } from './service.js';
import { SidecarLogs } from './sidecar-logs.js';

const [LEAST_SECONDS, MOST_SECONDS] = [5, 20];
const REST_MS = 20_000;
/** Balancing has no deadline, so the benchmark has one for it. */
const MOST_BALANCING_MS = 45_000;
const TARGET_MS = 250;

function waitCells(waitsMs = []) {
  if (waitsMs.length === 0) return 'none';
  return [0.5, 0.99, 1].map((share) => figure(quantile(waitsMs, share))).join(' / ');
}

function printRow({ name, tookMs, shards, calls, firstBytes }) {
  const slowPercent = (100 * calls.filter((ms) => ms >= TARGET_MS).length) / calls.length;
  const cells = [`${Math.round(tookMs / 1000)} s`, shards, waitCells(calls), `${slowPercent.toFixed(1)}%`];
  console.log(`| ${[name, ...cells, waitCells(firstBytes)].join(' | ')} |`);
}

function together(name, steps) {
  return {
    name,
    tookMs: steps.reduce((sum, { tookMs }) => sum + tookMs, 0),
    shards: '',
    calls: steps.flatMap(({ calls }) => calls),
    firstBytes: steps.flatMap(({ firstBytes }) => firstBytes),
  };
}

function printResults(steps, { finished, cut, calls, failed, splitShards, firstFailures, waitsMs }) {
  const [rest, ...changes] = steps.map((step) => ({
    ...step,
    calls: waitsMs.calls[step.name] ?? [],
    firstBytes: waitsMs.firstBytes[step.name] ?? [],
  }));
  const all = together('all three changes', changes);
  console.log(
    `| step | took | shards of each pod | short calls, ms | over ${TARGET_MS} ms | first byte, ms |`,
  );
  console.log(`|${' --- |'.repeat(6)}`);
  for (const row of [rest, ...changes, all]) printRow(row);
  const verdict = quantile(all.calls, 0.99) < TARGET_MS ? 'met' : 'MISSED';
  console.log(`
Waits are p50 / p99 / longest. A p99 under ${TARGET_MS} ms for the short calls of all three changes: ${verdict}.
Streams finished: ${figure(finished)}. Cut: ${cut}. Short calls: ${figure(calls)}. Failed requests: ${failed}.
Shards, and so keys, on two pods at once: ${splitShards}.`);
  for (const failure of firstFailures) console.log(failure);
}

/** Returns whether nothing was cut, failed or split. */
export async function measureLongWork(cluster, { shards, timeoutSeconds, streams, callsPerSecond }) {
  const service = new Service(cluster, 'answers');
  await service.create(frontDoor(service.name, { shards, timeoutSeconds }));
  const logs = new SidecarLogs();
  const load = { shards, streams, callsPerSecond, leastSeconds: LEAST_SECONDS, mostSeconds: MOST_SECONDS };
  await service.ask(`start-streams?${new URLSearchParams(load)}`);
  // By then every stream has begun.
  await sleep(MOST_SECONDS * 1000);

  const steps = [];
  for (const [name, take] of [
    ['at rest', () => sleep(REST_MS)],
    ['3 → 5 pods', () => service.scale(5).then(() => service.balanced(MOST_BALANCING_MS))],
    ['5 → 2 pods', () => service.scale(2)],
    ['a rollout', () => service.roll()],
  ]) {
    console.error(`${new Date().toISOString()} Measuring ${name}...`);
    await service.ask(`step?${new URLSearchParams({ name })}`);
    const startedAtMs = performance.now();
    await take();
    const tookMs = performance.now() - startedAtMs;
    steps.push({ name, tookMs, shards: (await service.shardCounts()).join(', ') });
  }
  await service.ask('step?name=end');
  const results = await service.ask('finish');
  console.log(`\n${figure(shards)} shards, ${streams} streams, a timeout of ${timeoutSeconds} s:\n`);
  printResults(steps, results);
  for (const line of logs.close()) console.error(line);
  await service.delete();
  return results.cut + results.failed + results.splitShards === 0;
}
