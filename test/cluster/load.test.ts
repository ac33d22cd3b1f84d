import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { CounterLoad } from '../support/counter-load.js';
import { startPostgres } from '../support/postgres.js';
import { ROOT } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const CALLERS = 64;
const context = useControlPlane(startControlPlane);
let set, gateway, env;
let podCount = 0;

const pods = () => [...set.pods.values()];
const addPod = (version) =>
  set.addPod(`pod-${podCount++}`, {
    labels: { app: 'counter', 'shardset.dev/version': version },
    command: [process.execPath, join(ROOT, 'dist/examples/counter/main.js')],
    env,
  });
const terminate = async (pod) => expect(await pod.terminate()).toEqual({ drained: true, code: 0 });

function startLoad(name, repeatsUnknown) {
  const load = new CounterLoad(gateway.url, name, CALLERS, repeatsUnknown);
  onTestFinished(() => void (load.endsAtMs = 0));
  return Object.assign(load, {
    async goesOn() {
      const target = load.calls + 500;
      await expect.poll(() => load.calls).toBeGreaterThan(target);
    },
    async stopAndVerify() {
      await load.goesOn();
      const { summary, failures, inexact } = await load.finish();
      console.log(summary);
      expect({ failures, inexact }).toEqual({ failures: [], inexact: [] });
    },
  });
}

beforeAll(async () => {
  env = { DATABASE_URL: await (await startPostgres(context.scope)).newUrl() };
  set = await context.sharedSet();
  const operatorFlags = [`--namespace=${set.namespace}`];
  [gateway] = await Promise.all([
    set.addProxy('gateway'),
    set.startOperator(operatorFlags),
    addPod('1'),
    addPod('1'),
    addPod('1'),
  ]);
  await set.create({ shards: 256, rebalance: { intervalSeconds: 1 } });
  await set.converged();
});

test('scaling from 3 to 5 to 2 fails no request, and the count is exact', async () => {
  const load = startLoad('scale', false);
  await load.goesOn();
  await Promise.all([addPod('1'), addPod('1')]);
  await set.converged();
  await load.goesOn();
  await Promise.all(pods().slice(0, 3).map(terminate));
  await set.converged();
  await load.stopAndVerify();
});

test('a rolling update fails no request, and the count is exact', async () => {
  await addPod('1');
  await set.converged();
  const load = startLoad('roll', false);
  for (const old of pods()) {
    await addPod('2');
    await load.goesOn();
    await terminate(old);
  }
  await set.converged();
  await load.stopAndVerify();
});

test('kill -9 of a pod loses and doubles no acknowledged increment', async () => {
  const load = startLoad('kill', true);
  await load.goesOn();
  const [victim, ...others] = pods();
  await Promise.all([victim.app.end(), victim.sidecar.end()]);
  await set.converged(others);
  await load.stopAndVerify();
  expect(load.repeats).toBeGreaterThan(0);
});
