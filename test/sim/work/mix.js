// What one seed's set is like, what work it has, and what it has to withstand.
import { BALANCING, LEAVING, OPERATOR_FAULTS, POD_FAULTS } from './changes.js';
import { KINDS_OF_WORK } from './traffic.js';

export function drawMix(random) {
  const draw = (kinds, most) =>
    Array.from({ length: random.integer(1, most) }, () => random.pick(Object.keys(kinds)));
  const failing = random.pick([...Array(6).fill('nothing'), 'operator', 'pods']);
  const faults = { nothing: [], operator: draw(OPERATOR_FAULTS, 2), pods: draw(POD_FAULTS, 3) }[failing];
  const ordered = random.chance(0.3);
  const hasLeavers = random.chance(0.6);
  // In an ordered set, a second request waits for the first by design.
  const kinds = KINDS_OF_WORK.filter((kind) => kind !== 'question' || !ordered);
  return {
    failing,
    faults,
    firstChange: hasLeavers && random.chance(0.7) ? draw(LEAVING, 1)[0] : 'scaling up',
    changes: [...draw(BALANCING, 2), ...(hasLeavers ? draw(LEAVING, 2) : [])],
    kinds: random.some(kinds),
    /** Of the shards, those that have long work from the start. */
    busyShare: random.pick([0.2, 0.5, 1]),
    /** Of that work, the part that lasts until all changes are over. */
    lastingShare: random.pick([0, 0.7, 1]),
    workKeepsComing: random.chance(0.35),
    /** How long the calls of a steady flow take, if there are any. */
    flowMs: random.pick([undefined, undefined, 200, 500, 1500]),
    flowsNest: random.chance(0.4),
    nestsLate: random.chance(ordered ? 0.7 : 0.1),
    ordered,
    strategy: random.pick(['LeastShards', 'LeastShards', 'LeastLoaded', 'RoundRobin', 'Random', 'Custom']),
    maxMoves: random.pick([1, 2, 8]),
    intervalMs: random.pick([2000, 6000]),
    handoffMs: 12_000,
    hasTransfer: random.chance(0.5),
    attachedShare: random.pick([0, 0, 0.5, 1]),
    // The rest is for the app and the sidecar of ../transfer, whose routes all work here.
    isHealthy: failing === 'nothing',
    handlerFaults: { GET: [], PUT: [], DELETE: [] },
    handlerFaultShare: 0,
    oldShare: 0,
    emptyStatus: 204,
    slowMs: 30,
    maxRecords: 10_000,
  };
}
