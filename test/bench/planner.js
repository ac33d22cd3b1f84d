import { plan } from '../../core/placement/planner.js';
import { parseSpec } from '../../core/resource/spec.js';
import { interleaved, limitRow, ratioRow } from './measure.js';

/** `holders` is the share of the pods that have the shards, evenly. */
function inputFor(shards, pods, holders, strategy) {
  const owners = pods * holders;
  const members = Array.from({ length: pods }, (_, index) => ({
    ...{
      id: `id${index}`,
      pod: `pod${index}`,
      labels: {},
      role: 'receive',
      newestRevision: true,
      releasing: [],
    },
    shards:
      index < owners
        ? Array.from({ length: Math.ceil((shards - index) / owners) }, (_, each) => index + each * owners)
        : [],
  }));
  const spec = parseSpec({ shards, selector: { matchLabels: { app: 'x' } }, placement: { strategy } });
  const loads = strategy && Float64Array.from({ length: shards }, (_, shard) => 1 + ((shard * 7919) % 100));
  return {
    spec,
    members,
    loads,
    isRebalancing: false,
    pendingMoves: new Map(),
    saturated: [],
    budget: Math.ceil(shards / 10),
    random: Math.random,
  };
}

function timed(input, repeats) {
  return () => {
    const startedAtMs = performance.now();
    for (let count = 0; count < repeats; count++) plan(input);
    return (performance.now() - startedAtMs) / repeats;
  };
}

export async function measure() {
  const rows = [];
  for (const [what, ...how] of [
    ['first grant', 0],
    ['a tenth of the pods new', 0.9],
    ['a tenth new, LeastLoaded', 0.9, 'LeastLoaded'],
  ]) {
    const times = await interleaved({
      large: timed(inputFor(65_536, 1000, ...how), 2),
      tenth: timed(inputFor(6554, 100, ...how), 20),
    });
    const name = `plan, 65,536 shards on 1,000 pods: ${what}`;
    rows.push(
      ratioRow(name, times.large, ['a tenth', times.tenth], ' ms', { atMost: 12 }),
      limitRow(name, times.large, ' ms', 100),
    );
  }
  return rows;
}
