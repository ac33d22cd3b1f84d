import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { sleep } from '../../runtime/bell.js';
import { call } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { ROOT } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const CALLERS = 64;
const KEYS = 200;
const MAX_CALLS = 2_000_000;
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

/** 64 callers add 1 to random keys. Each reply holds the new count, so a lost or doubled add shows in it. */
function startLoad(name, repeatsUnknown) {
  const load = {
    calls: 0,
    failures: [],
    repeats: 0,
    slowestMs: 0,
    counts: Array.from({ length: KEYS }, () => []),
  };
  const add = (key, amount, headers) =>
    call(`${gateway.url}/v1/route/${name}-${key}/entities/counter`, { add: amount }, { headers });
  let stopped = false;
  const caller = async () => {
    while (!stopped && load.calls < MAX_CALLS) {
      const [key, startMs] = [randomInt(KEYS), performance.now()];
      const headers = repeatsUnknown ? { 'idempotency-key': `${load.calls}` } : {};
      load.calls++;
      let answer = await add(key, 1, headers);
      for (
        let tries = 0;
        repeatsUnknown && answer.body.code === 'outcome_unknown' && tries < 50;
        tries++, load.repeats++
      ) {
        await sleep(100);
        answer = await add(key, 1, headers);
      }
      if (answer.status === 200) load.counts[key].push(answer.body.count);
      else load.failures.push(answer.body);
      load.slowestMs = Math.max(load.slowestMs, performance.now() - startMs);
    }
  };
  const callers = Promise.all(Array.from({ length: CALLERS }, caller));
  set.scope.defer(() => void (stopped = true));

  return Object.assign(load, {
    async goesOn() {
      const target = load.calls + 500;
      await expect.poll(() => load.calls).toBeGreaterThan(target);
    },
    async stopAndVerify() {
      await load.goesOn();
      stopped = true;
      await callers;
      const { calls, failures, repeats, slowestMs } = load;
      console.log(
        `${name}: ${calls} calls, ${failures.length} failed, ${repeats} repeated, slowest ${Math.round(slowestMs)} ms`,
      );
      expect(failures.slice(0, 5)).toEqual([]);
      for (const [key, counts] of load.counts.entries()) {
        expect(counts.sort((a, b) => a - b)).toEqual(counts.map((_, index) => index + 1));
        expect((await add(key, 0)).body.count).toBe(counts.length);
      }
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
