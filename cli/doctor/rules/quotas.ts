import type { ClusterSnapshot } from './cluster.js';
import { allContainers } from './containers.js';
import type { PodSpec, QuotaScope, ResourceQuota, Resources } from './objects.js';
import { amountIn, RESOURCE_NAMES, type ResourceName } from './quantity.js';

/** One amount of CPU or memory that a quota counts. */
export interface QuotaEntry {
  quota: ResourceQuota;
  /** As `limits.cpu`. */
  key: string;
  kind: keyof Resources;
  name: ResourceName;
}

function isInScope({ scopeName, operator, values = [] }: QuotaScope, spec: PodSpec): boolean {
  const asksSomething = [spec, ...allContainers(spec)].some((each) =>
    RESOURCE_NAMES.some((name) => amountIn(each, 'requests', name) || amountIn(each, 'limits', name)),
  );
  const { priorityClassName = '', activeDeadlineSeconds } = spec;
  switch (scopeName) {
    case 'Terminating':
    case 'NotTerminating':
      return (activeDeadlineSeconds !== undefined) === (scopeName === 'Terminating');
    case 'BestEffort':
    case 'NotBestEffort':
      return asksSomething === (scopeName === 'NotBestEffort');
    case 'PriorityClass':
      if (operator.endsWith('In')) return values.includes(priorityClassName) === (operator === 'In');
      return (priorityClassName !== '') === (operator === 'Exists');
    default:
      return false;
  }
}

export function quotaEntriesFor(spec: PodSpec, { quotas = [] }: ClusterSnapshot): QuotaEntry[] {
  return quotas.flatMap((quota) => {
    const { hard = {}, scopes = [], scopeSelector } = quota.spec ?? {};
    const all = [
      ...scopes.map((scopeName) => ({ scopeName, operator: 'Exists' })),
      ...(scopeSelector?.matchExpressions ?? []),
    ];
    if (!all.every((scope) => isInScope(scope, spec))) return [];
    return RESOURCE_NAMES.flatMap((name): QuotaEntry[] => [
      { quota, name, kind: 'requests', key: name },
      { quota, name, kind: 'requests', key: `requests.${name}` },
      { quota, name, kind: 'limits', key: `limits.${name}` },
    ]).filter(({ key }) => key in hard);
  });
}

/** The amounts that a quota makes every container state. It demands none of a pod that has pod-level resources. */
export function demandedOf(spec: PodSpec, cluster: ClusterSnapshot): QuotaEntry[] {
  const hasOwn = Object.keys({ ...spec.resources?.requests, ...spec.resources?.limits }).length > 0;
  return hasOwn ? [] : quotaEntriesFor(spec, cluster);
}
