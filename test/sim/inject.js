import { untilStep } from './aim.js';
import { FAULTS } from './faults.js';
import { JOB_FAULTS } from './job.js';
import { PLACEMENT_FAULTS } from './placement-edits.js';

/** Begins `count` faults of these kinds, one after another. They may overlap. */
export async function injectFaults(world, kinds, count) {
  const { random, leaseMs } = world;
  const aimedShare = random.pick([0, 0.5, 1]);
  for (let index = 0; index < count; index++) {
    if (random.chance(aimedShare)) await untilStep(world, 1.5 * leaseMs);
    else await world.sleep(random.fraction() ** 2 * 1.5 * leaseMs);
    if (world.cluster.running.length === 0) continue;
    const [kind, durationMs] = [random.pick(kinds), random.between(0.1, 3.5) * leaseMs];
    const detail = (FAULTS[kind] ?? PLACEMENT_FAULTS[kind] ?? JOB_FAULTS[kind])(world, durationMs) ?? '';
    world.note(kind, `FAULT ${kind}, ${(durationMs / 1000).toFixed(1)} s: ${detail}`);
  }
}
