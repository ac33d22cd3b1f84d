import { test } from 'vitest';
import { editedModules, GUARANTEES, plant, PLANTED_BUGS } from '../sim/planted-bugs.js';
import { runSeeds } from '../sim/runner.js';
import { ciSeeds, SEED_COUNTS } from '../sim/seeds.js';
import { Scope } from '../support/processes.js';

/** Any change to the product may change what a seed does, so one lucky seed is too few. */
const MARGIN = 3;
const NAMES = Object.keys(PLANTED_BUGS);
const AGAINST_GUARANTEES = NAMES.filter((name) => GUARANTEES.includes(PLANTED_BUGS[name].breaks));

async function expectCaught(name, times, { expect, onTestFinished }) {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  const { edits, breaks, scenario, from } = PLANTED_BUGS[name];
  const catches = (failures) => failures.filter(({ failure }) => failure.promise === breaks).length;
  const { failures } = await runSeeds({
    seeds: ciSeeds(scenario).sort((a, b) => Number(b.seed === from) - Number(a.seed === from)),
    build: plant(edits, scope.dir),
    retraces: false,
    isEnough: (found) => catches(found) === times,
  });
  const advice =
    `Too few of CI's seeds of ${scenario} find "${breaks}" broken${from ? `, and seed ${from} no longer does` : ''}. ` +
    `Make the scenario likelier to do what these do: npm run sim -- --plant "${name}" --max-failures 3`;
  expect(catches(failures), advice).toBe(times);
}

test('each bug names a scenario that CI runs, and none that breaks a guarantee names a seed', ({
  expect,
}) => {
  expect(NAMES.filter((name) => !SEED_COUNTS[PLANTED_BUGS[name].scenario])).toEqual([]);
  expect(AGAINST_GUARANTEES.filter((name) => 'from' in PLANTED_BUGS[name])).toEqual([]);
  const broken = AGAINST_GUARANTEES.map((name) => PLANTED_BUGS[name].breaks);
  expect(new Set(broken)).toEqual(new Set(GUARANTEES));
});

test("each bug's edits still fit the build", ({ expect }) => {
  for (const name of NAMES) expect(() => editedModules(PLANTED_BUGS[name].edits), name).not.toThrow();
});

test.concurrent.for(AGAINST_GUARANTEES)("CI's seeds catch: %s", (name, context) =>
  expectCaught(name, 1, context),
);

test.concurrent.for(NAMES.filter((name) => !AGAINST_GUARANTEES.includes(name)))(
  "CI's seeds also catch: %s",
  { tags: 'long' },
  (name, context) => expectCaught(name, 1, context),
);

test.concurrent.for(AGAINST_GUARANTEES)(
  `${MARGIN} of CI's seeds catch: %s`,
  { tags: 'long' },
  (name, context) => expectCaught(name, MARGIN, context),
);
