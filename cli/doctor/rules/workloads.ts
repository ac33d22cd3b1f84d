import { nameSome } from '../../../core/kube/names.js';
import { controllerOf, type KubeObject, type ShardSetObject } from '../../../core/kube/objects.js';
import { meetsAll, requirementsOf, Selector } from '../../../core/resource/selector.js';
import { isValid } from '../../../core/data/validate.js';
import type { ClusterSnapshot } from './cluster.js';
import { isProxyOnly, setNameOf } from './containers.js';
import type { Controller, FailureEvent, PodObject, ObservedTemplate } from './objects.js';

/** Pods that share their causes and their mends, so that a finding is told once for all of them. */
export interface Workload {
  /** As `Deployment shop/carts`. */
  object: string;
  namespace: string;
  /** What holds the template. Absent for bare pods, and those of a controller that was not read. */
  controller?: Controller;
  /** As `deployment/carts`, if kubectl can patch the template and restart the pods. */
  target?: string;
  /** Neither finished nor being deleted. */
  pods: PodObject[];
  desired: number;
  /** Why the controller cannot create pods, in its own words. */
  failure?: string;
}

export function selects(selector: Selector | undefined, { metadata }: ObservedTemplate): boolean {
  return selector !== undefined && meetsAll(requirementsOf(selector), metadata.labels);
}

export function selectorOf({ spec }: ShardSetObject): Selector | undefined {
  const { selector }: { selector?: unknown } = spec ?? {};
  return isValid(Selector, selector) ? selector : undefined;
}

/** The template, or the pods if there is none. */
export function templatesOf({ controller, pods }: Workload): ObservedTemplate[] {
  return controller ? [controller.spec.template] : pods;
}

/** A selector may use a label that only the pods have, such as a StatefulSet's index. */
export function isSelected(set: ShardSetObject, workload: Workload): boolean {
  const selector = selectorOf(set);
  return [...templatesOf(workload), ...workload.pods].some((pod) => selects(selector, pod));
}

export function setNamedBy(workload: Workload): string | undefined {
  const [template] = templatesOf(workload);
  return template && setNameOf(template);
}

/** Whether its pods name a set in order to own shards. */
export function isMember(workload: Workload): boolean {
  return setNamedBy(workload) !== undefined && !templatesOf(workload).every(isProxyOnly);
}

export function membersOf({ metadata }: ShardSetObject, all: readonly Workload[]): Workload[] {
  return all.filter((workload) => setNamedBy(workload) === metadata.name && isMember(workload));
}

function revisionOf({ metadata: { annotations = {} } }: KubeObject): number {
  return Number(Object.entries(annotations).find(([key]) => key.endsWith('/revision'))?.[1]) || 0;
}

function desiredOf({ spec, status }: Controller): number {
  return spec.replicas ?? status?.desiredNumberScheduled ?? 0;
}

function failureOf(controller: Controller, events: readonly FailureEvent[] = []): string | undefined {
  const { kind, metadata, status = {} } = controller;
  if (kind === 'Deployment' || kind === 'ReplicaSet') {
    return status.conditions?.find(({ reason, status }) => reason === 'FailedCreate' && status === 'True')
      ?.message;
  }
  // The other kinds report failures only in Events. Those stay after the cause is gone, so they count only while pods
  // are missing.
  if ((status.currentNumberScheduled ?? status.replicas ?? 0) >= desiredOf(controller)) return undefined;
  return events
    .filter(({ involvedObject }) => involvedObject.uid === metadata.uid)
    .sort((a, b) => (a.lastTimestamp ?? '').localeCompare(b.lastTimestamp ?? ''))
    .at(-1)?.message;
}

function ownerKey(object: KubeObject): string | undefined {
  const owner = controllerOf(object);
  return owner && `${owner.kind}/${owner.name}`;
}

function fromControllers({ namespace, controllers, failureEvents }: ClusterSnapshot): Map<string, Workload> {
  const workloads = new Map<string, Workload>();
  const isOwnedReplicaSet = (each: Controller): boolean => each.kind === 'ReplicaSet' && !!controllerOf(each);
  for (const controller of controllers.filter((each) => !isOwnedReplicaSet(each))) {
    const { kind, metadata } = controller;
    workloads.set(`${kind}/${metadata.name}`, {
      object: `${kind} ${namespace}/${metadata.name}`,
      namespace,
      controller,
      target: kind === 'ReplicaSet' ? undefined : `${kind.toLowerCase()}/${metadata.name}`,
      pods: [],
      desired: desiredOf(controller),
      failure: failureOf(controller, failureEvents),
    });
  }
  // The newest ReplicaSet's failure, or lack of one, wins. A Deployment itself goes on reporting an older one's.
  const replicaSets = controllers.filter(isOwnedReplicaSet).sort((a, b) => revisionOf(a) - revisionOf(b));
  for (const replicaSet of replicaSets) {
    const key = ownerKey(replicaSet) ?? '';
    const known = workloads.get(key);
    if (known?.target) known.failure = failureOf(replicaSet);
    else if (desiredOf(replicaSet) > 0) {
      // Its owner was not read, such as an Argo Rollout.
      workloads.set(key, {
        object: key.replace('/', ` ${namespace}/`),
        namespace,
        controller: replicaSet,
        pods: [],
        desired: desiredOf(replicaSet),
        failure: failureOf(replicaSet),
      });
    }
  }
  return workloads;
}

function looseWorkload(namespace: string, pods: PodObject[]): Workload {
  const owners = pods.map((pod) => controllerOf(pod) ?? { kind: 'Pod', name: pod.metadata.name });
  const names = nameSome([...new Set(owners.map(({ name }) => name))]);
  return { object: `${owners[0]?.kind} ${namespace}/${names}`, namespace, pods, desired: pods.length };
}

export function workloadsOf(cluster: ClusterSnapshot): Workload[] {
  const workloads = fromControllers(cluster);
  const replicaSetOwners = new Map(
    cluster.controllers
      .filter(({ kind }) => kind === 'ReplicaSet')
      .map((replicaSet) => [`ReplicaSet/${replicaSet.metadata.name}`, ownerKey(replicaSet)]),
  );
  const selectors = (cluster.sets ?? []).map(selectorOf);
  const loose = new Map<string, PodObject[]>();
  for (const pod of cluster.pods ?? []) {
    const key = ownerKey(pod) ?? '';
    // Without the ReplicaSets, the name still gives the Deployment.
    const byName = key.replace(/^ReplicaSet\/(.+)-[a-z0-9]+$/, 'Deployment/$1');
    const workload = workloads.get(key) ?? workloads.get(replicaSetOwners.get(key) ?? byName);
    if (workload) {
      workload.pods.push(pod);
      continue;
    }
    const groupKey = [
      controllerOf(pod)?.kind,
      setNameOf(pod),
      isProxyOnly(pod),
      selectors.map((each) => selects(each, pod)),
    ];
    const alike = loose.get(groupKey.join()) ?? [];
    loose.set(groupKey.join(), alike);
    alike.push(pod);
  }
  return [
    ...workloads.values(),
    ...[...loose.values()].map((pods) => looseWorkload(cluster.namespace, pods)),
  ];
}

export function podNames(pods: readonly PodObject[]): string {
  return nameSome(pods.map(({ metadata }) => metadata.name));
}
