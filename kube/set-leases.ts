import { messageOf } from '../core/errors.js';
import { SET_LABEL, type ObjectRef } from '../core/kube/names.js';
import { HEARTBEAT_LEASE, type SetLeases } from '../core/operator/heartbeat.js';
import type { KubeClient } from './client.js';
import { LEASES } from './resources.js';

/** It only lists, since that is the one right on Leases that the chart gives a set's readers. It never rejects. */
export async function readSetLeases(client: KubeClient, { namespace, name }: ObjectRef): Promise<SetLeases> {
  try {
    const [heartbeats, members] = await Promise.all([
      client.listDated(LEASES, { namespace, fieldSelector: `metadata.name=${HEARTBEAT_LEASE}` }),
      client.listDated(LEASES, { namespace, labelSelector: `${SET_LABEL}=${name}` }),
    ]);
    // The earlier time, so that a slow answer makes no Lease of the other look old.
    const serverMs = Math.min(heartbeats.serverMs, members.serverMs);
    if (Number.isNaN(serverMs)) return { fault: 'the answer from the API server has no Date header' };
    return { heartbeat: heartbeats.items[0], members: members.items, serverMs };
  } catch (error) {
    return { fault: `cannot list Leases: ${messageOf(error)}` };
  }
}
