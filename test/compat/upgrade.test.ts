import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { report } from '../support/report.js';
import { useControlPlane } from '../support/test-set.js';
import { TODAY } from './builds.js';
import { startWithoutCrds } from './control-plane.js';
import { describeBesideEachRelease } from './live.js';
import { Rollout } from './rollout.js';

// Between them, the upgrades pass through all eight mixes of operator, sidecar and SDK.
const ONE_PART_AT_A_TIME = {
  'the operator, the sidecars, the apps': { up: [['operator'], ['sidecar'], ['sdk']] },
  'the sidecars, the apps, the operator': { up: [['sidecar'], ['sdk'], ['operator']] },
  'the apps, the operator, the sidecars': { up: [['sdk'], ['operator'], ['sidecar']] },
};
const THERE_AND_BACK = {
  'whole pods, the operator, and a rollback of both': {
    up: [['sidecar', 'sdk'], ['operator']],
    back: [['sidecar', 'sdk'], ['operator']],
  },
};

const context = useControlPlane(startWithoutCrds);
let postgres;
beforeAll(async () => void (postgres = await startPostgres(context.scope)));

describeBesideEachRelease('an upgrade from $name under load fails no call and loses no write', (release) => {
  async function upgrade([order, { up, back = [] }]) {
    const rollout = new Rollout(await context.newSet(), { DATABASE_URL: await postgres.newUrl() }, release);
    const { load } = rollout;
    onTestFinished(() => load.stop());

    await rollout.start();
    for (const parts of up) await rollout.change(parts, TODAY);
    for (const parts of back) await rollout.change(parts, release);
    await load.crossesAllPods();
    const reader = await rollout.finish();

    report(`${release.name}, ${order}`, { calls: load.calls, failed: load.failures.length });
    expect(load.failures).toEqual([]);
    expect(await load.changedRepeats(reader)).toEqual([]);
    expect(await load.inexactCounters(reader)).toEqual([]);
  }

  test.for(Object.entries(THERE_AND_BACK))('%s', upgrade);
  test.for(Object.entries(ONE_PART_AT_A_TIME))('%s', { tags: 'long' }, upgrade);
});
