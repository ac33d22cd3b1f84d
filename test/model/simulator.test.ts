import { test } from 'vitest';
import { Scope } from '../support/processes.js';
import { plant, PLANTED_BUGS } from '../sim/planted-bugs.js';
import { describeFailure, runSeeds } from '../sim/runner.js';

const LAST_SEED = 3000;

test.concurrent.for(Object.keys(PLANTED_BUGS))(
  'the simulator catches: %s',
  async (name, { expect, onTestFinished }) => {
    const scope = new Scope();
    onTestFinished(() => scope.close());
    const { edits, breaks, scenario, from = 1 } = PLANTED_BUGS[name];
    const isCaught = ({ failure }) => failure.promise === breaks;
    const { failures } = await runSeeds({
      scenario,
      from,
      count: LAST_SEED - from + 1,
      build: plant(edits, scope.dir),
      isEnough: (found) => found.some(isCaught),
    });
    const caught = failures.find(isCaught);
    expect(caught && describeFailure(caught)).toContain(`Seed ${caught?.seed} fails. ${breaks}`);
  },
);
