import { VERSION_LABEL } from '../names.js';
import { controllerOf, type KubeObject, type ObjectMeta, type StatefulSet } from '../objects.js';
import type { PodFacts } from './pods.js';

export const DEPLOYMENT_REVISION_ANNOTATION = 'deployment.kubernetes.io/revision';
export const TEMPLATE_HASH_LABEL = 'pod-template-hash';
const CONTROLLER_REVISION_LABEL = 'controller-revision-hash';

/** The little that the operator keeps of a ReplicaSet or a StatefulSet. */
export interface WorkloadFacts {
  metadata: ObjectMeta;
  deploymentUid?: string;
  deploymentRevision?: number;
  updateRevision?: string;
}

export function workloadFacts(workload: KubeObject & Pick<StatefulSet, 'status'>): WorkloadFacts {
  const { name, namespace, uid, resourceVersion, annotations } = workload.metadata;
  return {
    metadata: { name, namespace, uid, resourceVersion },
    deploymentUid: controllerOf(workload)?.uid,
    deploymentRevision: Number(annotations?.[DEPLOYMENT_REVISION_ANNOTATION]) || undefined,
    updateRevision: workload.status?.updateRevision,
  };
}

export function revisionOf({ labels }: PodFacts): string | undefined {
  return labels[VERSION_LABEL] ?? labels[TEMPLATE_HASH_LABEL] ?? labels[CONTROLLER_REVISION_LABEL];
}

const naturalOrder = new Intl.Collator('en', { numeric: true });

/** Numbers compare as numbers, and `1.2.0-rc1` comes before `1.2.0`. */
function compareVersions(a: string, b: string): number {
  if (a.startsWith(`${b}-`)) return -1;
  return b.startsWith(`${a}-`) ? 1 : naturalOrder.compare(a, b);
}

/**
 * The pods that are not of the newest revision. Each workload speaks for its own pods, and a pod that no
 * workload speaks for counts as newest. Once any pod has the version label, only the label counts.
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

  const isOutdated = ({ labels, controller }: PodFacts): boolean => {
    if (newestVersion !== undefined) return labels[VERSION_LABEL] !== newestVersion;
    const { deploymentUid, deploymentRevision, updateRevision } = byUid.get(controller?.uid) ?? {};
    if (updateRevision !== undefined) return labels[CONTROLLER_REVISION_LABEL] !== updateRevision;
    if (deploymentUid === undefined || deploymentRevision === undefined) return false;
    return deploymentRevision < (newestByDeployment.get(deploymentUid) ?? 0);
  };
  return new Set(pods.filter(isOutdated).map(({ uid }) => uid));
}

export function revisionsAreMixed(pods: readonly PodFacts[], outdated: ReadonlySet<string>): boolean {
  return outdated.size > 0 && (outdated.size < pods.length || new Set(pods.map(revisionOf)).size > 1);
}
