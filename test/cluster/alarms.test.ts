// test/e2e and the simulator have these cases, with fewer alarms.
// @module-tag long
import { expect, test } from 'vitest';
import { ALARM_APP, sendFrom, statesOnceFired } from '../support/alarm-pods.js';
import { sql, startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const context = useControlPlane(startControlPlane);

const KEYS = Array.from({ length: 500 }, (_, index) => `key${index}`);
const APART_MS = 2;

/** The alarms that each entity gets for the removal of a pod. */
const namesFor = ({ name }) => [0, 1, 2, 3, 4].map((turn) => `${name}/${turn}`);

test('10,000 alarms that fall due through a rollout and a kill -9 each take effect once', async () => {
  const DATABASE_URL = await (await startPostgres(context.scope)).newUrl();
  const set = await context.newSet();
  const add = (version, index) =>
    set.addPod(`v${version}-${index}`, {
      labels: { app: set.name, 'shardset.dev/version': `${version}` },
      command: ALARM_APP,
      env: { DATABASE_URL },
    });
  const [oldPods] = await Promise.all([
    Promise.all([0, 1, 2].map((index) => add(1, index))),
    set.startOperator(),
  ]);
  await set.create({ shards: 64, failover: { leaseSeconds: 10 } });
  await set.converged();

  const removals = [];
  /** Sets 2,500 alarms, and removes the pod once it has begun to fire them. */
  async function removeWhileDue(pod, sender, remove) {
    const { name } = pod;
    // Each counts from its own scheduling, so the last ones are still to come however slow the machine is.
    const timesAt = (index) =>
      namesFor(pod).map((each, turn) => [each, { afterMs: (turn * KEYS.length + index) * APART_MS }]);
    const messages = KEYS.map((key, index) => [key, { times: Object.fromEntries(timesAt(index)) }]);
    await sendFrom(sender, messages.splice(0, 64));
    const firing = JSON.stringify({ fired: [{ name: namesFor(pod)[0], pod: name }] });
    await expect
      .poll(() => sql(DATABASE_URL, 'SELECT FROM shardset_states WHERE state::jsonb @> $1 LIMIT 1', [firing]))
      .toHaveLength(1);
    await sendFrom(sender, messages);
    const fromMs = Date.now();
    await remove();
    removals.push({ name, fromMs, toMs: Date.now() });
  }

  for (const [index, old] of oldPods.entries())
    await removeWhileDue(old, await add(2, index), async () =>
      expect(await old.terminate()).toEqual({ drained: true, code: 0 }),
    );
  await set.converged();
  const [victim, ...others] = set.pods.values();
  await removeWhileDue(victim, others[0], async () => {
    await Promise.all([victim.app.end(), victim.sidecar.end()]);
    await set.converged(others);
  });

  const states = await statesOnceFired(DATABASE_URL, 'key');
  const names = removals.flatMap(namesFor).sort();
  const namesIn = (list = []) => list.map(({ name }) => name).sort();
  const wrong = KEYS.filter((key) => `${namesIn(states.get(key)?.fired)}` !== `${names}`);
  expect(wrong.map((key) => [key, states.get(key)])).toEqual([]);

  const alarms = [...states.values()].flatMap((state) =>
    state.fired.map((firing) => ({
      ...firing,
      setOn: state.set.find(({ name }) => name === firing.name).pod,
    })),
  );
  expect(alarms).toHaveLength(10_000);
  for (const { name, fromMs, toMs } of removals) {
    const dueMeanwhile = alarms.filter(({ dueAt }) => dueAt >= fromMs && dueAt <= toMs);
    const ofPod = dueMeanwhile.filter(({ setOn }) => setOn === name);
    const takenOver = ofPod.filter(({ pod }) => pod !== name);
    console.log(
      `${dueMeanwhile.length} fell due in the ${toMs - fromMs} ms of removing ${name}. ` +
        `It had set ${ofPod.length} of them, and other pods rang ${takenOver.length} of those.`,
    );
    expect(takenOver.length, name).toBeGreaterThan(0);
  }
});
