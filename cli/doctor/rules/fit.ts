/** One choice of the sidecar's resources that meets every bound at once, so that no mend undoes another. */
import { OFF_HEAP_MIB } from '../../inject/rules/resources.js';
import { annotationOf } from '../../inject/rules/settings.js';
import { DEFAULT_RESOURCES, nodeOptionsFor, SIDECAR_NAME } from '../../inject/rules/sidecar.js';
import type { Labels } from '../../../core/kube/objects.js';
import type { ClusterSnapshot } from './cluster.js';
import { allContainers, heapMiBOf, mapContainers, sidecarOf } from './containers.js';
import type { Context } from './context.js';
import { kubectl, type Mend, type Pipeline } from './finding.js';
import { patchTemplate, sidecarPatch } from './mends.js';
import type { ObservedContainer, LimitRangeItem, PodSpec, ObservedTemplate } from './objects.js';
import {
  amountIn,
  hasPodLevel,
  MIB,
  quantityOf,
  requestTheirLimits,
  RESOURCE_NAMES,
  unitsOf,
  type ResourceName,
} from './quantity.js';
import { demandedOf } from './quotas.js';
import { templatesOf } from './workloads.js';

/** The least limits under which a sidecar works well. */
export const LEAST_LIMITS = { cpu: 500, memory: 192 * MIB };
/** What the process should have besides its heap, and the least that it can do with. */
export const OFF_HEAP_RANGE_MIB = { usual: OFF_HEAP_MIB, least: 100 };
const LEAST_HEAP_MIB = 48;

export interface Bound {
  /** The LimitRange's name. */
  range: string;
  index: number;
  item: LimitRangeItem;
}

export function boundsOn(type: 'Container' | 'Pod', { limitRanges = [] }: ClusterSnapshot): Bound[] {
  return limitRanges
    .flatMap(({ metadata, spec }) =>
      (spec?.limits ?? []).map((item, index) => ({ range: metadata.name, index, item })),
    )
    .filter(({ item }) => item.type === type);
}

export function raiseMax(
  { range, index }: Bound,
  namespace: string,
  name: ResourceName,
  units: number,
): Pipeline {
  const patch = [
    { op: 'replace', path: `/spec/limits/${index}/max/${name}`, value: quantityOf(name, units) },
  ];
  return kubectl(namespace, 'patch', `limitrange/${range}`, '--type=json', '-p', JSON.stringify(patch));
}

/** Whether the app's own containers would make a pod of the class Guaranteed. */
export function wantsGuaranteed({ workload }: Context): boolean {
  const [template] = templatesOf(workload);
  if (!template || RESOURCE_NAMES.some((name) => hasPodLevel(template.spec, name))) return false;
  return requestTheirLimits(allContainers(template.spec).filter(({ name }) => name !== SIDECAR_NAME));
}

interface Amounts {
  request: number | undefined;
  limit: number | undefined;
}

function fitAmounts(
  name: ResourceName,
  spec: PodSpec,
  sidecar: ObservedContainer,
  context: Context,
): Amounts {
  const items = boundsOn('Container', context.cluster).map(({ item }) => item);
  const min = Math.max(0, ...items.flatMap((item) => unitsOf(name, item.min?.[name]) ?? []));
  const max = Math.min(...items.flatMap((item) => unitsOf(name, item.max?.[name]) ?? []));
  const ratioPerMille = Math.min(
    ...items.flatMap((item) => unitsOf('cpu', item.maxLimitRequestRatio?.[name]) ?? []),
  );
  const demanded = demandedOf(spec, context.cluster).filter((entry) => entry.name === name);
  const isGuaranteed = wantsGuaranteed(context);

  const heapMiB = heapMiBOf(sidecar);
  const [least, usual] =
    name === 'cpu'
      ? [LEAST_LIMITS.cpu, LEAST_LIMITS.cpu]
      : [(heapMiB + OFF_HEAP_RANGE_MIB.least) * MIB, (heapMiB + OFF_HEAP_RANGE_MIB.usual) * MIB];
  let [request, limit] = [amountIn(sidecar, 'requests', name), amountIn(sidecar, 'limits', name)];
  const needsLimit =
    isGuaranteed || Math.min(max, ratioPerMille) < Infinity || demanded.some(({ kind }) => kind === 'limits');
  if (limit === undefined && request === undefined && !needsLimit && min === 0 && demanded.length === 0)
    return { request, limit };

  const usualRequest = hasPodLevel(spec, name) ? 0 : (unitsOf(name, DEFAULT_RESOURCES.requests[name]) ?? 0);
  request = Math.max(min, request ?? usualRequest);
  if (limit === undefined && !needsLimit) return { request, limit };
  limit = Math.min(
    Math.max(limit !== undefined && limit >= least ? limit : usual, request),
    Math.max(max, LEAST_LIMITS[name]),
  );
  const step = name === 'cpu' ? 1 : MIB;
  const forRatio = Math.ceil((limit * 1000) / ratioPerMille / step) * step;
  return { request: isGuaranteed ? limit : Math.min(limit, Math.max(request, forRatio)), limit };
}

/** The pod once `fittedMend` has been applied. */
export function fitted(pod: ObservedTemplate, context: Context): ObservedTemplate {
  return mapContainers(pod, (container) => {
    if (container.name !== SIDECAR_NAME) return container;
    const resources = {
      requests: { ...container.resources?.requests },
      limits: { ...container.resources?.limits },
    };
    for (const name of RESOURCE_NAMES) {
      const { request, limit } = fitAmounts(name, pod.spec, container, context);
      if (request !== undefined) resources.requests[name] = quantityOf(name, request);
      if (limit !== undefined) resources.limits[name] = quantityOf(name, limit);
    }
    return { ...container, resources };
  });
}

export function fittedMend(pod: ObservedTemplate, context: Context): Mend {
  const { cluster, workload } = context;
  const [before = { name: '' }, after = before] = [sidecarOf(pod), sidecarOf(fitted(pod, context))];
  const annotations: Labels = {};
  const raises: Pipeline[] = [];
  const kinds = ['requests', 'limits'] as const;
  for (const name of RESOURCE_NAMES) {
    const limit = amountIn(after, 'limits', name) ?? 0;
    for (const bound of boundsOn('Container', cluster))
      if ((unitsOf(name, bound.item.max?.[name]) ?? Infinity) < limit)
        raises.push(raiseMax(bound, cluster.namespace, name, limit));
    if (kinds.every((kind) => amountIn(before, kind, name) === amountIn(after, kind, name))) continue;
    const { requests, limits } = after.resources ?? {};
    if (requests?.[name]) annotations[annotationOf(`${name}-request`)] = requests[name];
    if (limits?.[name]) annotations[annotationOf(`${name}-limit`)] = limits[name];
  }
  const memoryMiB = Math.floor((amountIn(after, 'limits', 'memory') ?? Infinity) / MIB);
  const isHeapTooLarge = memoryMiB - heapMiBOf(before) < OFF_HEAP_RANGE_MIB.least;
  const heapMiB = Math.max(LEAST_HEAP_MIB, memoryMiB - OFF_HEAP_RANGE_MIB.usual);
  if (isHeapTooLarge) annotations[annotationOf('heap-mib')] = `${heapMiB}`;
  const env = isHeapTooLarge ? [{ name: 'NODE_OPTIONS', value: nodeOptionsFor(heapMiB) }] : undefined;

  const raising = raises.length > 0 ? "Raise the LimitRange's maximum, which is too low for a sidecar." : '';
  if (Object.keys(annotations).length === 0) return { advice: raising, commands: raises };
  const { advice, commands = [] } = patchTemplate(
    workload,
    `${raising} Give the sidecar resources that fit.`.trim(),
    {
      metadata: { annotations },
      spec: sidecarPatch(workload, { resources: after.resources, env }),
    },
  );
  return { advice, commands: [...raises, ...commands] };
}
