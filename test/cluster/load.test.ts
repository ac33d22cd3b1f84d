// test:pods makes the same changes under load.
// @module-tag long
import { beforeAll, expect, test } from 'vitest';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';

const context = useControlPlane(startControlPlane);
let service, set;

const pods = () => service.pods;
const addPod = (version) => service.addPod(version);
const terminate = async (pod) => expect(await pod.terminate()).toEqual({ drained: true, code: 0 });
const startLoad = (name, repeatsUnknown) => service.startLoad(name, { callers: 64, repeatsUnknown });

beforeAll(async () => {
  service = await ExampleService.start(context, { pods: 3, spec: { rebalance: { intervalSeconds: 1 } } });
  ({ set } = service);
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
