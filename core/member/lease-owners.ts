import { Type } from '@sinclair/typebox';
import type { ObjectRef } from '../kube/names.js';
import type { OwnerReference } from '../kube/objects.js';
import { tokenClaims } from '../kube/token-claims.js';
import { isValid } from '../data/validate.js';

const Named = Type.Object({ name: Type.String({ minLength: 1 }), uid: Type.String({ minLength: 1 }) });
const Claims = Type.Object({
  'kubernetes.io': Type.Object({ namespace: Type.String(), pod: Named, node: Named, serviceaccount: Named }),
});

/**
 * The owners of a member Lease, from the pod's own token. The pod is not one, since the Lease is evidence
 * that must outlive it. When the Node is deleted, the garbage collector strikes it off and keeps the Lease for
 * the other owner. That tells any later operator, even one that may not read nodes.
 */
export function leaseOwnersFrom(token: string | undefined, set: ObjectRef, podUid: string): OwnerReference[] {
  const claims = tokenClaims(token ?? '');
  if (!isValid(Claims, claims)) return [];
  const { namespace, pod, node, serviceaccount } = claims['kubernetes.io'];
  if (namespace !== set.namespace || pod.uid !== podUid) return [];
  return [
    { apiVersion: 'v1', kind: 'Node', name: node.name, uid: node.uid },
    { apiVersion: 'v1', kind: 'ServiceAccount', name: serviceaccount.name, uid: serviceaccount.uid },
  ];
}

export function isOwnedBy(kind: 'Node' | 'ServiceAccount', owners: readonly OwnerReference[] = []): boolean {
  return owners.some((owner) => owner.kind === kind);
}
