// Two pods that share a great many small states, and what it costs when one of them leaves.
import { fileURLToPath } from 'node:url';
import { memberLeaseName, readMemberLease } from '../../core/member/record.js';
import { LEASES } from '../../kube/resources.js';
import { call, metric, until } from './http.js';

const APP = fileURLToPath(new URL('../bench/programs/small-states.js', import.meta.url));

const order = async (pod, path, body) => (await call(`http://127.0.0.1:${pod.appPort}${path}`, body)).body;

/** How many shards have their own state in the pod's app. */
export const statesIn = async (pod) => Number(await order(pod, '/count', ''));

export const startsIn = async (pod, result) =>
  await metric(pod.peerUrl, `shardset_sidecar_shard_starts_total{result="${result}"}`);

/** How often the pod has written its Lease. */
export async function leaseWritesOf({ set, uid }) {
  const lease = await set.client.get(LEASES, { namespace: set.namespace, name: memberLeaseName(uid) });
  return readMemberLease(lease).beat;
}

/** Resolves when each of the two pods has half of the shards, with a state in each. */
export async function startWithStates(set, spec, env = {}) {
  const pods = await Promise.all(
    ['a', 'b'].map((name) => set.addPod(name, { command: [process.execPath, APP], env })),
  );
  await set.create(spec);
  for (const pod of pods) {
    // The wait has a deadline for each step, so that only a pod that has stalled fails it.
    for (let started = 0; started < spec.shards / 2;) {
      const before = started;
      await until(
        () => `the first grants of ${pod.name}: ${pod.sidecar.stderr}`,
        async () => (started = await startsIn(pod, 'first')) > before,
      );
      if (started < spec.shards / 2) await new Promise((resolve) => setTimeout(resolve, 500));
    }
    await order(pod, '/fill', JSON.stringify((await pod.heldShards()).map(({ shard }) => shard)));
  }
  return pods;
}
