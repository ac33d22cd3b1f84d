import { GROUP_VERSION } from '../core/kube/names.js';
import type {
  CustomObject,
  KubeObject,
  Lease,
  Node,
  Pod,
  ShardSetObject,
  StatefulSet,
} from '../core/kube/objects.js';

export interface Resource<T extends KubeObject = KubeObject> {
  apiVersion: string;
  kind: string;
  plural: string;
  isClusterScoped?: true;
  /** Never set: it carries the objects' type. */
  object?: T;
}

export const SHARD_SETS: Resource<ShardSetObject> = {
  apiVersion: GROUP_VERSION,
  kind: 'ShardSet',
  plural: 'shardsets',
};
export const SHARD_RUNS: Resource<CustomObject> = {
  apiVersion: GROUP_VERSION,
  kind: 'ShardRun',
  plural: 'shardruns',
};
export const SHARD_RANGES: Resource<CustomObject> = {
  apiVersion: GROUP_VERSION,
  kind: 'ShardRange',
  plural: 'shardranges',
};
export const LEASES: Resource<Lease> = {
  apiVersion: 'coordination.k8s.io/v1',
  kind: 'Lease',
  plural: 'leases',
};
export const PODS: Resource<Pod> = { apiVersion: 'v1', kind: 'Pod', plural: 'pods' };
export const NODES: Resource<Node> = {
  apiVersion: 'v1',
  kind: 'Node',
  plural: 'nodes',
  isClusterScoped: true,
};
/** The field selector for the nodes that are cordoned. */
export const CORDONED = 'spec.unschedulable=true';
export const EVENTS: Resource = { apiVersion: 'v1', kind: 'Event', plural: 'events' };
export const REPLICA_SETS: Resource = { apiVersion: 'apps/v1', kind: 'ReplicaSet', plural: 'replicasets' };
export const STATEFUL_SETS: Resource<StatefulSet> = {
  apiVersion: 'apps/v1',
  kind: 'StatefulSet',
  plural: 'statefulsets',
};

export function groupPath(apiVersion: string): string {
  return apiVersion === 'v1' ? '/api/v1' : `/apis/${apiVersion}`;
}

/** Without a namespace, the path covers all of them. */
export function pathOf(
  { apiVersion, plural, isClusterScoped }: Resource,
  namespace?: string,
  name?: string,
): string {
  const scope =
    namespace === undefined || isClusterScoped ? '' : `/namespaces/${encodeURIComponent(namespace)}`;
  return `${groupPath(apiVersion)}${scope}/${plural}${name === undefined ? '' : `/${encodeURIComponent(name)}`}`;
}
