import { FormatError } from '../../../core/errors.js';
import { allowedCpuLimit } from '../../inject/rules/limit-range.js';
import { amountOf } from '../../../core/kube/quantity.js';
import type { Asked } from '../../inject/rules/settings.js';
import { DEFAULT_HEAP_MIB, DEFAULT_RESOURCES, SIDECAR_NAME } from '../../inject/rules/sidecar.js';
import { withSidecar } from '../../inject/rules/template.js';
import { SET_LABEL } from '../../../core/kube/names.js';
import type { ClusterSnapshot } from './cluster.js';
import { allContainers, mapContainers, sidecarOf } from './containers.js';
import type { NextPod } from './context.js';
import { boundsOn } from './fit.js';
import { declaredMesh } from './mesh-rules.js';
import type { Resources, ObservedTemplate } from './objects.js';
import { chartValuesOf, isInjectionOff, policyIn, type ChartValues } from './policy.js';
import { hasPodLevel, requestTheirLimits, RESOURCE_NAMES } from './quantity.js';
import type { Workload } from './workloads.js';

/**
 * Fills in resources as the API server does: a missing request is set to the limit, and a LimitRange gives the rest.
 */
function withDefaults(pod: ObservedTemplate, cluster: ClusterSnapshot): ObservedTemplate {
  const items = boundsOn('Container', cluster).map(({ item }) => item);
  return mapContainers(pod, (container) => {
    const { requests, limits } = container.resources ?? {};
    const resources = items.reduce<Resources>(
      (own, item) => ({
        requests: { ...item.defaultRequest, ...own.requests },
        limits: { ...item.default, ...own.limits },
      }),
      { requests: { ...limits, ...requests }, limits },
    );
    return { ...container, resources };
  });
}

/**
 * Lowers the sidecar's CPU limit to what a LimitRange allows, as the chart's second admission policy does. The chart
 * has that policy unless its values set a CPU limit.
 */
function withAllowedCpu(pod: ObservedTemplate, cluster: ClusterSnapshot): ObservedTemplate {
  const values = chartValuesOf(policyIn(cluster));
  const sidecar = sidecarOf(pod);
  const { requests, limits } = sidecar?.resources ?? {};
  if (!values || values.resources.limits?.cpu !== undefined || !requests?.cpu || !limits?.cpu) return pod;
  const asked = { request: requests.cpu, limit: limits.cpu };
  const cpu = boundsOn('Container', cluster)
    .map(({ item }) => allowedCpuLimit(item, asked, pod.metadata.annotations))
    .find(Boolean);
  if (!cpu) return pod;
  const request = amountOf(asked.request) > amountOf(cpu) ? cpu : asked.request;
  const resources = { requests: { ...requests, cpu: request }, limits: { ...limits, cpu } };
  const initContainers = pod.spec.initContainers?.map((each) =>
    each === sidecar ? { ...each, resources } : each,
  );
  return { ...pod, spec: { ...pod.spec, initContainers } };
}

/** The flags with which `shardset inject` does what the policy does with these values. */
function flagsFor({ heapMiB, resources }: ChartValues, { spec }: ObservedTemplate): Partial<Asked> {
  const flags: Partial<Asked> = Number(heapMiB) === DEFAULT_HEAP_MIB ? {} : { 'heap-mib': `${heapMiB}` };
  const isGuaranteed = requestTheirLimits(allContainers(spec));
  for (const name of RESOURCE_NAMES.filter((each) => !hasPodLevel(spec, each))) {
    const [request, limit] = [resources.requests?.[name], resources.limits?.[name]];
    if (request !== undefined && request !== DEFAULT_RESOURCES.requests[name] && !isGuaranteed)
      flags[`${name}-request`] = `${request}`;
    if (limit !== undefined && (limit !== DEFAULT_RESOURCES.limits.memory || flags['heap-mib']))
      flags[`${name}-limit`] = `${limit}`;
    if (limit === undefined && name === 'memory' && !isGuaranteed) flags['memory-limit'] = 'none';
  }
  return flags;
}

function injected(
  template: ObservedTemplate,
  values: ChartValues | undefined,
  cluster: ClusterSnapshot,
): ObservedTemplate {
  const mesh = declaredMesh(template, cluster);
  const inject = (flags: Partial<Asked>): ObservedTemplate =>
    withSidecar(template, {
      defaultImage: values?.image ?? '',
      flags: { ...flags, mesh },
    }).template as ObservedTemplate;
  // First without the chart's values, so that an error here can only be the pod's own.
  let pod = inject({});
  try {
    if (values) pod = inject(flagsFor(values, template));
  } catch (error) {
    // Unlike a flag, a chart value yields to an annotation that conflicts with it.
    if (!(error instanceof FormatError)) throw error;
  }
  const runAsUser = values?.securityContext.runAsUser;
  if (runAsUser === undefined) return pod;
  return mapContainers(pod, (each) =>
    each.name === SIDECAR_NAME ? { ...each, securityContext: { runAsUser } } : each,
  );
}

/** Nothing if the pod would have no sidecar, or if that cannot be told. An error if injection would refuse it. */
export function nextPodOf(
  { controller }: Workload,
  cluster: ClusterSnapshot,
): NextPod | FormatError | undefined {
  if (!controller) return undefined;
  const template = withDefaults(controller.spec.template, cluster);
  if (sidecarOf(template)) return { pod: withAllowedCpu(template, cluster), isAssumed: false };
  if (template.metadata.labels?.[SET_LABEL] === undefined || isInjectionOff(cluster)) return undefined;
  const values = chartValuesOf(policyIn(cluster));
  try {
    // The API server applies a LimitRange both before and after the policy.
    const pod = withDefaults(injected(template, values, cluster), cluster);
    return { pod: withAllowedCpu(pod, cluster), isAssumed: !values };
  } catch (error) {
    if (error instanceof FormatError) return error;
    throw error;
  }
}
