import { beforeAll } from 'vitest';
import { shardOf } from '../../core/keys/hash.js';
import { startEmbedded } from './embedded.js';
import { call, until } from './http.js';
import { useControlPlane } from './test-set.js';

/** Nothing moves or ends by itself within a test. */
export const PATIENT = { failover: { leaseSeconds: 300 }, handoff: { timeoutSeconds: 300 } };

export const drain = (pod) => call(`${pod.url}/v1/drain`, '');
export const undrain = (pod) => call(`${pod.url}/v1/drain`, undefined, { method: 'DELETE' });

/** Resolves once the pod is waiting for the work in its shards. `drained` resolves when they have left. */
export async function beginDrain(pod) {
  const drained = drain(pod);
  const isDraining = ({ pod: name, state }) => name === pod.name && state === 'Draining';
  await until('the drain to begin', async () => (await pod.set.status()).members.some(isDraining));
  return { drained };
}

/** Drains a pod whose app does not let go, so its shards stay shut. Returns the function that ends the drain. */
export async function stallDrain(pod) {
  const [stream, shards] = [new AbortController(), await pod.heldShards()];
  await fetch(`${pod.url}/v1/events`, { signal: stream.signal });
  const { drained } = await beginDrain(pod);
  await until('the shards to shut', async () => (await pod.heldShards()).length === 0);
  return async () => {
    await call(`${pod.url}/v1/released`, { shards });
    stream.abort();
    return drained;
  };
}

/** One operator for all the sets of a file. `setFor` takes a test's context, so it serves concurrent tests too. */
export function useManySets() {
  const context = useControlPlane(startEmbedded);
  beforeAll(async () => {
    const home = await context.sharedSet();
    context.operator = await home.startOperator([
      `--leader-namespace=${home.namespace}`,
      '--leader-lease-seconds=60',
    ]);
  });
  return Object.assign(context, {
    async setFor({ onTestFailed, onTestFinished }) {
      const set = await context.sharedSet();
      onTestFailed(() => set.printLogs());
      onTestFinished(() => set.scope.close());
      return set;
    },
  });
}

/** Keys that the pod owns right now, which go round its shards. */
export async function keysOn(pod, count) {
  const [{ spec }, held] = [await pod.set.read(), await pod.heldShards()];
  if (held.length === 0) throw new Error(`${pod.name} holds no shard`);
  const keys = [];
  for (let index = 0; keys.length < count; index++) {
    const { shard } = held[keys.length % held.length];
    if (shardOf(`key${index}`, spec.shards, spec.hash) === shard) keys.push(`key${index}`);
  }
  return keys;
}
