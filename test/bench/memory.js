// The sidecar that takes 64 connections' routed calls, for keys of its own and of a peer, without a pause.
import { setTimeout as pause } from 'node:timers/promises';
import { inClusterSet } from './in-cluster.js';
import { limitRow, median } from './measure.js';
import { rssMiB, startNginx, wrk } from './tools.js';

const SECONDS = Number(process.env.BENCH_MEMORY_SECONDS ?? 600);
const MANY_KEYS =
  'local n = 0; request = function() n = n + 1; return wrk.format(nil, "/v1/route/key" .. n .. "/") end';

export async function measure(scope) {
  const [{ set, wrapper }, app] = await Promise.all([inClusterSet(scope), startNginx(scope)]);
  const [a] = await Promise.all(
    ['a', 'b'].map((name) => set.addPod(name, { wrapper, flags: [`--app-port=${app.port}`] })),
  );
  await set.create({ shards: 256 });
  await set.converged();
  const samples = [];
  const sample = async () => {
    while (samples.length < SECONDS) {
      await pause(1000);
      samples.push(rssMiB(a.sidecar));
    }
  };
  await Promise.all([wrk(scope, a.url, { seconds: SECONDS, lua: MANY_KEYS }), sample()]);
  // The first fifth is the warm-up.
  const fifth = (index) => median(samples.slice((index * SECONDS) / 5, ((index + 1) * SECONDS) / 5));
  return [
    limitRow(`sidecar memory, loaded for ${SECONDS} s`, samples.slice(SECONDS / 5), ' MiB', 128),
    limitRow('its growth from the second fifth to the last', [fifth(4) - fifth(1)], ' MiB', 5),
  ];
}
