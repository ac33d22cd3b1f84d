import { rmSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { inClusterSet } from './in-cluster.js';
import { interleaved, limitRow, ratioRow } from './measure.js';
import { rssMiB, startProgram } from './tools.js';

const SETTLE_MS = 3000;

async function timed(start) {
  const startedAtMs = performance.now();
  const proc = await start();
  const tookMs = performance.now() - startedAtMs;
  await pause(SETTLE_MS);
  const mebibytes = rssMiB(proc);
  await proc.end('SIGTERM');
  return { tookMs, mebibytes };
}

/** As in a new pod: with no marks on disk yet. */
export async function measure(scope) {
  const { set, wrapper } = await inClusterSet(scope);
  await set.create({ shards: 256 });
  const pod = await set.addPod('a', { wrapper });
  await pod.sidecar.end('SIGTERM');
  const sidecar = async () => {
    rmSync(pod.dataDir, { recursive: true });
    await pod.startSidecar(wrapper);
    return pod.sidecar;
  };
  const samples = await interleaved(
    { ours: () => timed(sidecar), fastify: () => timed(() => startProgram(scope, 'empty-fastify')) },
    3,
  );
  const row = (what, field, unit, limit) => {
    const [ours, fastify] = [samples.ours, samples.fastify].map((each) =>
      each.map((sample) => sample[field]),
    );
    const { target, isMet, isUnclear } = limitRow(what, ours, unit, limit);
    return {
      ...ratioRow(what, ours, ['Fastify and prom-client', fastify], unit, {}),
      target,
      isMet,
      isUnclear,
    };
  };
  return [
    row('sidecar start to Ready', 'tookMs', ' ms', 500),
    row('sidecar memory, idle', 'mebibytes', ' MiB', 85),
  ];
}
