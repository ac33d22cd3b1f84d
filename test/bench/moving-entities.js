// A drain of a pod whose entities have no store: how many arrive, and for how long the SDK holds the event loop.
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { drain } from '../support/many-sets.js';
import { figure, figureRow, limitRow } from './measure.js';
import { newSet, programPath } from './tools.js';

const ENTITIES = 100_000;
const MAX_STALL_MS = 50;

async function drainOne(scope, plane, shards) {
  const set = await newSet(scope, plane);
  const options = { command: [process.execPath, programPath('moving-entities')] };
  const order = async ({ appPort }, path) => (await call(`http://127.0.0.1:${appPort}${path}`)).body;
  const [a, b] = await Promise.all([set.addPod('a', options), set.addPod('b', options), set.startOperator()]);
  await set.create({ shards, handoff: { transfer: {} } });
  await set.converged();
  await order(b, `/add?count=${ENTITIES}&add=1`);

  const stalls = () => Promise.all([a, b].map((pod) => order(pod, '/stall')));
  await stalls();
  const startedAtMs = performance.now();
  await drain(a);
  const seconds = (performance.now() - startedAtMs) / 1000;
  const stallMs = Math.max(...(await stalls()));
  const { 1: kept = 0 } = await order(b, `/add?count=${ENTITIES}&add=0`);
  await set.scope.close();
  return [
    {
      ...figureRow(
        `entities with their state after a drain, in ${figure(shards)} shards`,
        `${figure(kept)} of ${figure(ENTITIES)}, in ${seconds.toFixed(1)} s`,
      ),
      target: 'all',
      isMet: kept === ENTITIES,
    },
    limitRow("the longest hold of either app's event loop", [stallMs], ' ms', MAX_STALL_MS),
  ];
}

export async function measure(scope) {
  const plane = await startEmbedded(scope);
  return [...(await drainOne(scope, plane, 8)), ...(await drainOne(scope, plane, 16_384))];
}
