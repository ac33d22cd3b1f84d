import { SIDECAR_NAME } from '../../inject/rules/sidecar.js';
import { heapMiBOf, sidecarOf } from './containers.js';
import type { Context } from './context.js';
import { kubectl, type PodFinding } from './finding.js';
import {
  boundsOn,
  fitted,
  fittedMend,
  LEAST_LIMITS,
  OFF_HEAP_RANGE_MIB,
  raiseMax,
  wantsGuaranteed,
} from './fit.js';
import { patchTemplate } from './mends.js';
import type { ObservedContainer, LimitRangeItem, Quantities, ObservedTemplate } from './objects.js';
import {
  amountIn,
  containerTotal,
  MIB,
  podTotal,
  quantityOf,
  requestTheirLimits,
  RESOURCE_NAMES,
  unitsOf,
  type ResourceName,
} from './quantity.js';
import { demandedOf, quotaEntriesFor } from './quotas.js';

const REFUSED = {
  severity: 'fault',
  consequence: 'The API server refuses the pod, so none can be added or replaced.',
} as const;

function quotaRejects(pod: ObservedTemplate, sidecar: ObservedContainer, context: Context): PodFinding[] {
  const unmet = demandedOf(pod.spec, context.cluster).filter(
    ({ kind, name }) => amountIn(sidecar, kind, name) === undefined,
  );
  if (!unmet[0]) return [];
  const keys = [...new Set(unmet.map(({ key }) => key))].join(' and ');
  const problem = `ResourceQuota ${unmet[0].quota.metadata.name} makes every container state ${keys}, and the sidecar does not.`;
  return [{ ...REFUSED, code: 'QuotaRejects', problem, mend: fittedMend(pod, context) }];
}

function breachOf(
  { min, max, maxLimitRequestRatio }: LimitRangeItem,
  sidecar: ObservedContainer,
  name: ResourceName,
): string[] {
  const [request = 0, limit = Infinity] = [
    amountIn(sidecar, 'requests', name),
    amountIn(sidecar, 'limits', name),
  ];
  const ratioPerMille = unitsOf('cpu', maxLimitRequestRatio?.[name]);
  const has = (kind: string, units: number): string =>
    `its ${name} ${kind} is ${units === Infinity ? 'unset' : quantityOf(name, units)}`;
  if (request < (unitsOf(name, min?.[name]) ?? 0))
    return [`${has('request', request)}, under the minimum of ${min?.[name]}`];
  if (limit > (unitsOf(name, max?.[name]) ?? Infinity))
    return [`${has('limit', limit)}, over the maximum of ${max?.[name]}`];
  if (ratioPerMille !== undefined && limit * 1000 > request * ratioPerMille)
    return [`${has('limit', limit)}, and may be at most ${ratioPerMille / 1000} times its request`];
  return request > limit
    ? [`${has('request', request)}, over the default limit of ${quantityOf(name, limit)}`]
    : [];
}

function limitRangeRejects(
  pod: ObservedTemplate,
  sidecar: ObservedContainer,
  context: Context,
): PodFinding[] {
  return boundsOn('Container', context.cluster).flatMap(({ range, item }): PodFinding[] => {
    const breaches = RESOURCE_NAMES.flatMap((name) => breachOf(item, sidecar, name));
    if (breaches.length === 0) return [];
    const problem = `The sidecar breaks LimitRange ${range}: ${breaches.join('; ')}.`;
    return [{ ...REFUSED, code: 'LimitRangeRejects', problem, mend: fittedMend(pod, context) }];
  });
}

// The rules on totals judge the pod as the other mends leave it, so that one round of mends is enough.

function podMaximumRejects({ spec }: ObservedTemplate, { cluster }: Context): PodFinding[] {
  return boundsOn('Pod', cluster).flatMap((bound) =>
    RESOURCE_NAMES.flatMap((name): PodFinding[] => {
      const total = Math.max(podTotal(spec, 'limits', name), podTotal(spec, 'requests', name));
      const max = bound.item.max?.[name];
      if (total <= (unitsOf(name, max) ?? Infinity)) return [];
      const problem = `With the sidecar, a pod needs ${quantityOf(name, total)} of ${name}, and LimitRange ${bound.range} allows ${max}.`;
      const mend = {
        advice: "Raise that maximum, or lower the app's resources.",
        commands: [raiseMax(bound, cluster.namespace, name, total)],
      };
      return [{ ...REFUSED, code: 'LimitRangeRejects', problem, mend }];
    }),
  );
}

function podResourcesReject({ spec }: ObservedTemplate, { workload }: Context): PodFinding | undefined {
  const resources: { requests: Quantities; limits: Quantities } = { requests: {}, limits: {} };
  const shortfalls = RESOURCE_NAMES.flatMap((name) =>
    (['requests', 'limits'] as const).flatMap((kind) => {
      const needed = Math.max(
        containerTotal(spec, 'requests', name),
        // Only a sidecar among the ordinary containers is held to the pod's limit.
        ...spec.containers
          .filter((each) => kind === 'limits' && each.name === SIDECAR_NAME)
          .map((each) => amountIn(each, kind, name) ?? 0),
      );
      if (needed <= (amountIn(spec, kind, name) ?? Infinity)) return [];
      resources[kind][name] = quantityOf(name, needed);
      return `${kind}.${name} is ${spec.resources?.[kind]?.[name]}, and they need ${resources[kind][name]}`;
    }),
  );
  if (shortfalls.length === 0) return undefined;
  const problem = `The pod's own resources do not cover its containers and the sidecar: ${shortfalls.join('; ')}.`;
  const mend = patchTemplate(workload, "Raise the pod's resources.", { spec: { resources } });
  return { ...REFUSED, code: 'PodResourcesReject', problem, mend };
}

/** The pods that a rollout runs beyond the desired count. */
function surgeOf({ workload: { controller, desired } }: Context): number {
  const maxSurge = controller?.spec.strategy?.rollingUpdate?.maxSurge ?? 0;
  return typeof maxSurge === 'number' ? maxSurge : Math.ceil((desired * parseInt(maxSurge, 10)) / 100);
}

function quotaFull({ spec }: ObservedTemplate, context: Context): PodFinding[] {
  const { cluster, workload } = context;
  // Without the pods, their part of what is used is not known.
  if (!cluster.pods) return [];
  // A rollout goes on as long as one more pod fits.
  const spare = Math.min(1, surgeOf(context));
  return quotaEntriesFor(spec, cluster).flatMap(({ quota, key, kind, name }): PodFinding | [] => {
    const [each, hard] = [podTotal(spec, kind, name), quota.spec?.hard?.[key]];
    const ours = workload.pods.reduce((sum, pod) => sum + podTotal(pod.spec, kind, name), 0);
    const steady =
      Math.max(0, (unitsOf(name, quota.status?.used?.[key]) ?? 0) - ours) + workload.desired * each;
    const room = (unitsOf(name, hard) ?? Infinity) - steady;
    if (room >= spare * each || workload.desired === 0) return [];
    // Pods that are being deleted count as used too, so a shortfall is certain only if ours must grow.
    const isShort = room < 0 && ours < workload.desired * each;
    const wanted = quantityOf(name, steady + spare * each);
    const patch = JSON.stringify({ spec: { hard: { [key]: wanted } } });
    return {
      severity: isShort ? 'fault' : 'warning',
      code: 'QuotaFull',
      problem: `With the sidecar, each pod takes ${quantityOf(name, each)} of ${key}. ResourceQuota ${quota.metadata.name} allows ${hard}, and the namespace needs ${wanted}.`,
      consequence: isShort
        ? `Not all of its ${workload.desired} pods can be created.`
        : 'A rollout cannot add a pod before it removes one, and may stall.',
      mend: {
        advice: 'Raise the quota, or ask for less.',
        commands: [kubectl(cluster.namespace, 'patch', `resourcequota/${quota.metadata.name}`, '-p', patch)],
      },
    };
  });
}

/** Only for a pod that is yet to be created: one that exists has been admitted. */
export function rejectionProblems(pod: ObservedTemplate, context: Context): PodFinding[] {
  const sidecar = sidecarOf(pod);
  if (!sidecar) return [];
  const rejections = [...quotaRejects(pod, sidecar, context), ...limitRangeRejects(pod, sidecar, context)];
  const mended = rejections.length > 0 ? fitted(pod, context) : pod;
  return [
    ...rejections,
    ...[podMaximumRejects, podResourcesReject, quotaFull].flatMap((rule) => rule(mended, context) ?? []),
  ];
}

export function capProblems(pod: ObservedTemplate, context: Context): PodFinding[] {
  const sidecar = sidecarOf(pod);
  if (!sidecar) return [];
  const [cpu = Infinity, memory = Infinity] = RESOURCE_NAMES.map(
    (name) => amountIn(sidecar, 'limits', name) || undefined,
  );
  const podCpu = amountIn(pod.spec, 'limits', 'cpu') || Infinity;
  const heapMiB = heapMiBOf(sidecar);
  const found: Omit<PodFinding, 'severity'>[] = [];
  const consequence =
    'Under load it is throttled: calls slow down, and a late Lease renewal costs the pod its shards.';
  if (cpu < LEAST_LIMITS.cpu) {
    const from = boundsOn('Container', context.cluster).find(
      ({ item }) => unitsOf('cpu', item.default?.cpu) === cpu,
    );
    const problem = `The sidecar's CPU limit is ${quantityOf('cpu', cpu)}${from ? `, the default of LimitRange ${from.range}` : ''}.`;
    found.push({ code: 'CpuCapped', problem, consequence, mend: fittedMend(pod, context) });
  }
  if (podCpu < LEAST_LIMITS.cpu) {
    const limits = { cpu: quantityOf('cpu', podCpu + LEAST_LIMITS.cpu) };
    const mend = patchTemplate(context.workload, "Raise the pod's limit.", {
      spec: { resources: { limits } },
    });
    found.push({
      code: 'CpuCapped',
      problem: `The sidecar shares the pod's CPU limit of ${quantityOf('cpu', podCpu)}.`,
      consequence,
      mend,
    });
  }
  if (memory < (heapMiB + OFF_HEAP_RANGE_MIB.least) * MIB) {
    found.push({
      code: 'MemoryTight',
      problem: `The sidecar's memory limit is ${quantityOf('memory', memory)}, and its heap alone may take ${heapMiB}Mi.`,
      consequence: 'Under load it may be killed for memory, which fails the calls under way.',
      mend: fittedMend(pod, context),
    });
  }
  if (wantsGuaranteed(context) && !requestTheirLimits([sidecar])) {
    found.push({
      code: 'NotGuaranteed',
      problem: "The app's containers request just their limits, and the sidecar does not.",
      consequence:
        'The pod is Burstable and not Guaranteed: it is evicted sooner, and gets no CPUs of its own.',
      mend: fittedMend(pod, context),
    });
  }
  return found.map((problem) => ({ severity: 'warning', ...problem }));
}
