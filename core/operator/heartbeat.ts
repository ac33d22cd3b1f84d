// A set at rest gets no status writes, and the leader Lease is in a namespace that the set's readers may not see. So the
// leader also renews a Lease beside the sets that it serves. It decides nothing: only people's tools read it.
import { GROUP_VERSION } from '../kube/names.js';
import { microTime, type KubeObject, type Lease } from '../kube/objects.js';

export const HEARTBEAT_LEASE = 'shardset-heartbeat';
export const HEARTBEAT_SECONDS = 15;
export const HEARTBEAT_EVERY_MS = 5000;

/** It belongs to one set of its namespace. If that is deleted while others stay, the next renewal makes it anew. */
export function renewedHeartbeat(
  last: Lease | undefined,
  { metadata: { namespace, name, uid = '' } }: KubeObject,
  identity: string,
  wallMs: number,
): Lease {
  return {
    metadata: {
      ...last?.metadata,
      namespace,
      name: HEARTBEAT_LEASE,
      ownerReferences: [{ apiVersion: GROUP_VERSION, kind: 'ShardSet', name, uid }],
    },
    spec: { holderIdentity: identity, leaseDurationSeconds: HEARTBEAT_SECONDS, renewTime: microTime(wallMs) },
  };
}

/** What shows whether a set's status is still true, as of `serverMs` on the API server's clock. Or why that is unknown. */
export type SetLeases =
  | { heartbeat: Lease | undefined; members: Lease[]; serverMs: number; fault?: undefined }
  | { fault: string };
