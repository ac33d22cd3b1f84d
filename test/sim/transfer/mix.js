// What one seed's apps are made of, and what they have to withstand.
import { HANDLER_FAULTS } from './app.js';
import { PLANNED_CHANGES, TRANSFER_FAULTS } from './changes.js';

/** Only these can make a part of a state pass for the whole. */
const LIKELIER = { GET: ['broken off'], PUT: [], DELETE: [] };

export function drawMix(random) {
  const isHealthy = random.chance(0.4);
  const hasFaults = !isHealthy && random.chance(0.5);
  const hasBadHandlers = !isHealthy && random.chance(hasFaults ? 0.4 : 0.85);
  const hasOldSidecars = !isHealthy && (random.chance(0.2) || (!hasFaults && !hasBadHandlers));
  const hasTransfer = !isHealthy || random.chance(0.85);
  const draw = (kinds, most) =>
    Array.from({ length: random.integer(1, most) }, () => random.pick(Object.keys(kinds)));
  const faultsOf = (method, chance) =>
    hasBadHandlers && random.chance(chance)
      ? [...random.some(HANDLER_FAULTS[method]), ...LIKELIER[method]]
      : [];
  return {
    isHealthy,
    hasFaults,
    /** Without it, only idempotency records move. */
    hasTransfer,
    changes: [...draw(PLANNED_CHANGES, 3), ...(hasFaults ? draw(TRANSFER_FAULTS, 4) : [])],
    handlerFaults: { GET: faultsOf('GET', 0.7), PUT: faultsOf('PUT', 0.7), DELETE: faultsOf('DELETE', 0.3) },
    handlerFaultShare: random.pick([0.2, 0.5, 1]),
    oldShare: hasOldSidecars ? 0.4 : 0,
    attachedShare: random.pick([0, 0.5, 1]),
    /** What a GET is answered when there is no state. */
    emptyStatus: random.pick([204, 404]),
    slowMs: random.pick([2, 30, 200]),
    handoffMs: isHealthy ? 15_000 : 4000,
    /** Of the calls, those whose handler takes two steps and whose caller hangs up. */
    hangUpShare: hasTransfer ? random.pick([0, 0.3, 0.6]) : 0,
    /** The room for idempotency records in each sidecar. */
    maxRecords: random.pick([2, 4, 10_000]),
    ordered: random.chance(0.2),
  };
}
