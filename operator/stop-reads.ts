import type { StopEvidence } from '../core/operator/stop-evidence.js';
import { podFacts } from '../core/operator/pods.js';
import type { ObjectRef } from '../core/kube/names.js';
import type { KubeClient } from '../kube/client.js';
import { LEASES, NODES, PODS } from '../kube/resources.js';
import { ApiError, hasStatus } from '../kube/transport.js';
import { monotonicMs } from '../runtime/clock.js';

const HEARTBEAT_NAMESPACE = 'kube-node-lease';
const MAX_HISTORY_TRIES = 4;

/** Rights on nodes and on their Leases are optional, so a refusal is no error. */
function unlessForbidden(error: unknown): null {
  if (hasStatus(error, 403)) return null;
  throw error;
}

export async function readNode(
  client: KubeClient,
  name: string,
  evidence: StopEvidence,
  signal: AbortSignal,
): Promise<void> {
  const atMs = monotonicMs();
  // A list, since the operator's role for nodes has no `get`.
  const page = await client
    .list(NODES, { fieldSelector: `metadata.name=${name}` }, {}, signal)
    .catch(unlessForbidden);
  evidence.nodesForbiddenAtMs = page ? -Infinity : atMs;
  if (!page) return;
  const node = page.items.find(({ metadata }) => metadata.name === name);
  const heartbeat =
    node &&
    (await client.get(LEASES, { namespace: HEARTBEAT_NAMESPACE, name }, { signal }).catch(unlessForbidden));
  evidence.readNode(name, node, heartbeat ?? null, atMs);
}

/** Looks for the last state of a pod that was deleted unseen, among the changes that the API server still has. */
export async function readPodHistory(
  client: KubeClient,
  { namespace, name, uid }: ObjectRef & { uid: string },
  evidence: StopEvidence,
  signal: AbortSignal,
): Promise<void> {
  const scope = { namespace, fieldSelector: `metadata.name=${name}` };
  let resourceVersion: string | undefined = '1';
  for (let tries = 0; resourceVersion !== undefined && tries < MAX_HISTORY_TRIES; tries++) {
    try {
      await client.watch(PODS, scope, { resourceVersion, timeoutSeconds: 1, signal }, ({ object }) => {
        if (object.metadata.uid === uid && podFacts(object).finished) evidence.finishedPods.add(uid);
      });
      break;
    } catch (error) {
      if (!(error instanceof ApiError) || error.status !== 410) throw error;
      // The API server names the oldest version that it still has only in this error's message.
      resourceVersion = /too old resource version: \d+ \((\d+)\)/.exec(error.message)?.[1];
    }
  }
  evidence.lastStateKnown.add(uid);
}
