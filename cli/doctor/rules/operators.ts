import type { ObjectRef } from '../../../core/kube/names.js';
import type { Lease } from '../../../core/kube/objects.js';
import { flagOf } from './containers.js';
import type { Controller } from './objects.js';

export const CHART_SELECTOR = 'app.kubernetes.io/part-of=shardset';
export const DEFAULT_LEADER_LEASE = 'shardset-operator';

/** The replicas that share one leader Lease. */
export interface Operator {
  lease: ObjectRef;
  /** Absent if the Lease could not be read. */
  isLeading?: boolean;
  /** Absent for an operator that is known only by its Lease, such as one outside the cluster. */
  install?: OperatorInstall;
}

export interface OperatorInstall extends ObjectRef {
  /** Absent unless Helm itself has installed it. */
  release: ObjectRef | undefined;
  image: string | undefined;
  account: string;
  replicas: number;
  /** Empty serves all. */
  namespaces: string[];
}

export function operatorIn({ metadata, spec: { template, replicas = 1 } }: Controller): Operator | undefined {
  const container = template.spec.containers.find(({ args }) => args?.[0] === 'operator');
  const isOurs = template.metadata.labels?.['app.kubernetes.io/name'] === 'shardset-operator';
  if (!container || !(isOurs || container.image?.includes('shardset'))) return undefined;
  const flag = (name: string): string | undefined => flagOf(template, container, name);
  const { namespace, name, annotations = {} } = metadata;
  const { 'meta.helm.sh/release-name': release, 'meta.helm.sh/release-namespace': releaseNamespace } =
    annotations;
  const namespaces = flag('namespace')?.split(',') ?? [];
  return {
    lease: {
      namespace: flag('leader-namespace') ?? namespaces[0] ?? namespace,
      name: flag('leader-lease') ?? DEFAULT_LEADER_LEASE,
    },
    install: {
      namespace,
      name,
      release:
        release === undefined ? undefined : { namespace: releaseNamespace ?? namespace, name: release },
      image: container.image,
      account: template.spec.serviceAccountName ?? 'default',
      replicas,
      namespaces,
    },
  };
}

export function installsServing(operators: readonly Operator[] = [], namespace: string): OperatorInstall[] {
  return operators
    .flatMap(({ install }) => install ?? [])
    .filter(({ namespaces }) => namespaces.length === 0 || namespaces.includes(namespace));
}

/** The install whose names and image a mend should use. */
export function nearestInstall(cluster: {
  operators?: Operator[];
  namespace: string;
}): OperatorInstall | undefined {
  const { operators = [], namespace } = cluster;
  return installsServing(operators, namespace)[0] ?? operators.find(({ install }) => install)?.install;
}

/** Judges by our own clock, which may be wrong. So a Lease that looks old must be watched to see if it changes. */
export function looksRenewed({ spec }: Lease, nowWallMs: number): boolean {
  const ageMs = nowWallMs - Date.parse(spec?.renewTime ?? '');
  return Boolean(spec?.holderIdentity) && Math.abs(ageMs) < (spec?.leaseDurationSeconds ?? 0) * 1000;
}
