import { append } from '../data/groups.js';
import { VERSION_LABEL } from '../kube/names.js';
import {
  controllerOf,
  type KubeObject,
  type Labels,
  type ObjectMeta,
  type StatefulSet,
} from '../kube/objects.js';
import type { PodFacts } from './pods.js';

export const DEPLOYMENT_REVISION_ANNOTATION = 'deployment.kubernetes.io/revision';
const DEPLOYMENT_REPLICAS_ANNOTATION = 'deployment.kubernetes.io/desired-replicas';
export const TEMPLATE_HASH_LABEL = 'pod-template-hash';
const CONTROLLER_REVISION_LABEL = 'controller-revision-hash';
const ARGO_HASH_LABEL = 'rollouts-pod-template-hash';
const ARGO_REVISION_ANNOTATION = 'rollout.argoproj.io/revision';
const ARGO_DESIRED_REPLICAS_ANNOTATION = 'rollout.argoproj.io/desired-replicas';
const ARGO_SCALE_DOWN_ANNOTATION = 'scale-down-deadline';

/** A ReplicaSet of an Argo Rollout. The Rollout itself is never read, so the operator needs no right to it. */
interface ArgoFacts {
  rolloutUid: string;
  revision: number;
  /** It has as many replicas as the whole Rollout. */
  isFullSize: boolean;
  /** Argo has scaled it to 0, or has set a time to. */
  isRetired: boolean;
}

type Workload = KubeObject &
  Pick<StatefulSet, 'status'> & {
    spec?: { replicas?: number; template?: { metadata?: { labels?: Labels } } };
  };

/** The little that the operator keeps of a ReplicaSet or a StatefulSet. */
export interface WorkloadFacts {
  metadata: ObjectMeta;
  replicas: number;
  podLabels?: Labels;
  /** What its Deployment asked for when it last scaled this ReplicaSet. */
  deploymentReplicas?: number;
  deploymentUid?: string;
  deploymentRevision?: number;
  updateRevision?: string;
  argo?: ArgoFacts;
}

function argoFacts(workload: Workload): ArgoFacts | undefined {
  const owner = controllerOf(workload);
  // The owner tells Argo from a Deployment. An annotation would not, since both copy their own to their ReplicaSets.
  if (owner?.kind !== 'Rollout' || !owner.apiVersion.startsWith('argoproj.io/')) return undefined;
  const { annotations = {} } = workload.metadata;
  const replicas = workload.spec?.replicas ?? 1;
  const desired = Number(annotations[ARGO_DESIRED_REPLICAS_ANNOTATION]);
  // A lone stable pod that counted as newest would be taken for the canary, and get only the canary's share.
  const hasSeveral = desired > 1;
  return {
    rolloutUid: owner.uid,
    revision: Number(annotations[ARGO_REVISION_ANNOTATION]) || 0,
    isFullSize: hasSeveral && replicas >= desired,
    isRetired: replicas === 0 || (hasSeveral && ARGO_SCALE_DOWN_ANNOTATION in annotations),
  };
}

export function workloadFacts(workload: Workload): WorkloadFacts {
  const { name, namespace, uid, resourceVersion, annotations } = workload.metadata;
  return {
    metadata: { name, namespace, uid, resourceVersion },
    replicas: workload.spec?.replicas ?? 1,
    podLabels: workload.spec?.template?.metadata?.labels,
    deploymentReplicas: Number(annotations?.[DEPLOYMENT_REPLICAS_ANNOTATION]) || undefined,
    deploymentUid: controllerOf(workload)?.uid,
    deploymentRevision: Number(annotations?.[DEPLOYMENT_REVISION_ANNOTATION]) || undefined,
    updateRevision: workload.status?.updateRevision,
    argo: argoFacts(workload),
  };
}

export function revisionOf({ labels }: PodFacts): string | undefined {
  return (
    labels[VERSION_LABEL] ??
    labels[ARGO_HASH_LABEL] ??
    labels[TEMPLATE_HASH_LABEL] ??
    labels[CONTROLLER_REVISION_LABEL]
  );
}

const naturalOrder = new Intl.Collator('en', { numeric: true });

/** Numbers compare as numbers, and `1.2.0-rc1` comes before `1.2.0`. */
function compareVersions(a: string, b: string): number {
  if (a.startsWith(`${b}-`)) return -1;
  return b.startsWith(`${a}-`) ? 1 : naturalOrder.compare(a, b);
}

/**
 * The revision that counts as a Rollout's newest. It is not always the highest: an abort leaves the numbers as
 * they are and retires the highest, and a blue-green preview runs at full size beside the active ReplicaSet,
 * which is retired only by the promotion.
 */
function newestOfRollout(replicaSets: readonly ArgoFacts[]): number | undefined {
  const oldestFirst = replicaSets.toSorted((a, b) => a.revision - b.revision);
  const inUse = oldestFirst.filter(({ isRetired }) => !isRetired);
  const highest = inUse.at(-1) ?? oldestFirst.at(-1);
  const active = highest?.isFullSize ? inUse.find(({ isFullSize }) => isFullSize) : undefined;
  return (active ?? highest)?.revision;
}

function newestByRollout(workloads: readonly WorkloadFacts[]): Map<string, number | undefined> {
  const byRollout = new Map<string, ArgoFacts[]>();
  for (const { argo } of workloads) if (argo) append(byRollout, argo.rolloutUid, argo);
  return new Map([...byRollout].map(([uid, replicaSets]) => [uid, newestOfRollout(replicaSets)]));
}

/**
 * The pods that are not of the newest revision. Each workload's pods are compared only with each other, and a pod with
 * no known workload counts as newest. Once any pod has the version label, only the label counts.
 */
export function outdatedPods(pods: readonly PodFacts[], workloads: readonly WorkloadFacts[]): Set<string> {
  const versions = new Set(pods.flatMap(({ labels }) => labels[VERSION_LABEL] ?? []));
  const newestVersion = [...versions].sort(compareVersions).at(-1);

  const byUid = new Map(workloads.map((workload) => [workload.metadata.uid, workload]));
  const newestByDeployment = new Map<string | undefined, number>();
  for (const { deploymentUid, deploymentRevision = 0 } of workloads) {
    newestByDeployment.set(
      deploymentUid,
      Math.max(deploymentRevision, newestByDeployment.get(deploymentUid) ?? 0),
    );
  }
  const rollouts = newestByRollout(workloads);

  const isOutdated = ({ labels, controller }: PodFacts): boolean => {
    if (newestVersion !== undefined) return labels[VERSION_LABEL] !== newestVersion;
    const { deploymentUid, deploymentRevision, updateRevision, argo } = byUid.get(controller?.uid) ?? {};
    if (argo) return argo.revision !== rollouts.get(argo.rolloutUid);
    if (updateRevision !== undefined) return labels[CONTROLLER_REVISION_LABEL] !== updateRevision;
    if (deploymentUid === undefined || deploymentRevision === undefined) return false;
    return deploymentRevision < (newestByDeployment.get(deploymentUid) ?? 0);
  };
  return new Set(pods.filter(isOutdated).map(({ uid }) => uid));
}

/** Whether the newest revision is a stable one, beside a later one that is a preview or was aborted. */
export function isNewestStable(pods: readonly PodFacts[], workloads: readonly WorkloadFacts[]): boolean {
  if (pods.some(({ labels }) => VERSION_LABEL in labels)) return false;
  const rollouts = newestByRollout(workloads);
  const owners = new Set(pods.map(({ controller }) => controller?.uid));
  return workloads.some(
    ({ metadata, argo }) =>
      argo && owners.has(metadata.uid) && argo.revision > (rollouts.get(argo.rolloutUid) ?? Infinity),
  );
}

export function revisionsAreMixed(pods: readonly PodFacts[], outdated: ReadonlySet<string>): boolean {
  return outdated.size > 0 && (outdated.size < pods.length || new Set(pods.map(revisionOf)).size > 1);
}
