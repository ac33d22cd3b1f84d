import { FormatError } from '../../../core/errors.js';
import { addPatch, celText, Expression, orElse, patchesIf, type Variables } from './cel.js';
import type { Container, Template } from './pod.js';
import { amountOf } from '../../../core/kube/quantity.js';
import { annotationOf, asked, NONE, type Asked } from './settings.js';
import { DEFAULT_HEAP_MIB, DEFAULT_RESOURCES } from './sidecar.js';

const NAMES = ['cpu', 'memory'] as const;
type Name = (typeof NAMES)[number];

/** What the process needs besides its heap. */
export const OFF_HEAP_MIB = 160;
/** For a Guaranteed pod, which reserves its whole limit, and beside small containers, where a LimitRange may be low. */
const SMALL_CPU_LIMIT = '500m';
/** The sidecar has one busy thread, so this hardly holds it back. */
const FULL_CPU_LIMIT = '1';
export const USUAL_CPU_LIMITS = [SMALL_CPU_LIMIT, FULL_CPU_LIMIT];

const requestOverLimit = (name: Name, request: string, limit: string): string =>
  `${annotationOf(`${name}-request`)} is ${request}, which is more than ${annotationOf(`${name}-limit`)}, ${limit}`;
const heapOverLimit = (heapMiB: string, limit: string): string =>
  `the sidecar's heap of ${heapMiB} MiB does not fit in its memory limit of ${limit}; ` +
  `raise ${annotationOf('memory-limit')} or lower ${annotationOf('heap-mib')}`;

const exceeds = (quantity: string, other: string): boolean => amountOf(quantity) > amountOf(other);
const larger = (quantity: string, other: string): string => (exceeds(other, quantity) ? other : quantity);
const limitOf = ({ resources }: Container, name: Name): number => amountOf(resources?.limits?.[name] ?? 0);

function requestsItsLimit(container: Container, name: Name): boolean {
  const limit = limitOf(container, name);
  return limit > 0 && amountOf(container.resources?.requests?.[name] ?? limit) === limit;
}

/** `spec` is the pod's without the sidecar. An empty request or limit is left out. */
export function resourcesFor(
  spec: Template['spec'],
  settings: Asked,
): { resources: NonNullable<Container['resources']>; heapMiB: string } {
  const heapMiB = settings['heap-mib'] || `${DEFAULT_HEAP_MIB}`;
  // Where the pod has a budget of its own, any request of ours might overdraw it.
  const isPodLevel = (name: Name): boolean =>
    (spec.resources?.requests?.[name] ?? spec.resources?.limits?.[name]) !== undefined;
  const containers = [...spec.containers, ...(spec.initContainers ?? [])];
  const isGuaranteed = NAMES.every(
    (name) => isPodLevel(name) || containers.every((each) => requestsItsLimit(each, name)),
  );
  // If every container has a CPU limit, the namespace may have a quota that demands one, so the sidecar gets one too.
  const limitsCpu = spec.containers.every((each) => limitOf(each, 'cpu') > 0);
  const isLarge = !isGuaranteed && spec.containers.some((each) => limitOf(each, 'cpu') >= 1);
  const cpuLimit = isLarge ? FULL_CPU_LIMIT : SMALL_CPU_LIMIT;
  const usualLimits = {
    cpu: limitsCpu ? cpuLimit : '',
    memory: larger(DEFAULT_RESOURCES.limits.memory, `${Number(heapMiB) + OFF_HEAP_MIB}Mi`),
  };

  function limitFor(name: Name): string {
    const [request, limit] = [settings[`${name}-request`], settings[`${name}-limit`]];
    if (limit) return limit === NONE ? '' : limit;
    if (isPodLevel(name) || !usualLimits[name]) return '';
    if (isGuaranteed && request) return request;
    return larger(usualLimits[name], request || DEFAULT_RESOURCES.requests[name]);
  }

  function requestFor(name: Name, limit: string): string {
    const [request, usual] = [settings[`${name}-request`], DEFAULT_RESOURCES.requests[name]];
    if (request && limit && exceeds(request, limit))
      throw new FormatError(requestOverLimit(name, request, limit));
    if (request) return request;
    // Left out, the request would default to the limit.
    if (isPodLevel(name)) return limit && spec.resources?.requests?.[name] !== undefined ? '0' : '';
    return limit && (isGuaranteed || exceeds(usual, limit)) ? limit : usual;
  }

  const resources: NonNullable<Container['resources']> = {};
  for (const name of NAMES) {
    const limit = limitFor(name);
    const request = requestFor(name, limit);
    if (request) resources.requests = { ...resources.requests, [name]: request };
    if (limit) resources.limits = { ...resources.limits, [name]: limit };
    if (name === 'memory' && limit && !exceeds(limit, `${heapMiB}Mi`))
      throw new FormatError(heapOverLimit(heapMiB, limit));
  }
  return { resources, heapMiB };
}

// The same for the admission policy. Its defaults are the chart's values, any of which may be absent.

const celNames = JSON.stringify(NAMES);
const celExceeds = (quantity: string, other: string): string =>
  `quantity(${quantity}).isGreaterThan(quantity(${other}))`;
const celLarger = (quantity: string, other: string): string =>
  `(${other} != "" && ${celExceeds(other, quantity)} ? ${other} : ${quantity})`;
const celLimitOf = (name: string): string => `quantity(each.?resources.limits[?${name}].orValue("0"))`;
const celHasLimit = (name: string): string => `${celLimitOf(name)}.isGreaterThan(quantity("0"))`;
const fromChart = (kind: string, name: Name): string =>
  `string(variables.chart.resources[?"${kind}"][?"${name}"].orValue(""))`;

function amountVariables(name: Name): Variables {
  const [request, limit] = [asked(`${name}-request`), asked(`${name}-limit`)];
  const [usual, usualLimit] = [fromChart('requests', name), `variables.${name}UsualLimit`];
  const [isPodLevel, chosenLimit] = [`"${name}" in variables.podLevel`, `variables.${name}Limit`];
  return {
    [`${name}Limit`]:
      `${limit} != "" ? (${limit} == "${NONE}" ? "" : ${limit})` +
      ` : ${isPodLevel} || ${usualLimit} == "" ? ""` +
      ` : variables.isGuaranteed && ${request} != "" ? ${request}` +
      ` : ${celLarger(usualLimit, orElse(request, usual))}`,
    [`${name}Request`]:
      `${request} != "" ? ${request}` +
      ` : ${isPodLevel} ? (${chosenLimit} != "" && object.spec.resources.?requests.${name}.hasValue() ? "0" : "")` +
      ` : ${chosenLimit} != "" && (variables.isGuaranteed || ${usual} != "" && ${celExceeds(usual, chosenLimit)})` +
      ` ? ${chosenLimit} : ${usual}`,
  };
}

const memoryForHeap = `(string(int(variables.heapMiB) + ${OFF_HEAP_MIB}) + "Mi")`;
const chartMemory = fromChart('limits', 'memory');

export const RESOURCE_VARIABLES: Variables = {
  heapMiB: orElse(asked('heap-mib'), 'string(variables.chart.heapMiB)'),
  podLevel: `${celNames}.filter(name, object.spec.?resources.requests[?name].or(object.spec.?resources.limits[?name]).hasValue())`,
  isGuaranteed:
    `${celNames}.all(name, name in variables.podLevel || [object.spec.containers, object.spec.?initContainers.orValue([])].all(list, list.all(each,` +
    ` ${celHasLimit('name')} && quantity(each.resources.requests[name]).compareTo(${celLimitOf('name')}) == 0)))`,
  limitsCpu: `object.spec.containers.all(each, ${celHasLimit('"cpu"')})`,
  isLarge: `!variables.isGuaranteed && object.spec.containers.exists(each, !${celLimitOf('"cpu"')}.isLessThan(quantity("1")))`,
  cpuUsualLimit: orElse(
    fromChart('limits', 'cpu'),
    `variables.limitsCpu ? (variables.isLarge ? "${FULL_CPU_LIMIT}" : "${SMALL_CPU_LIMIT}") : ""`,
  ),
  memoryUsualLimit:
    `${chartMemory} == "" ? (variables.isGuaranteed ? ${memoryForHeap} : "")` +
    ` : ${asked('heap-mib')} == "" ? ${chartMemory} : ${celLarger(chartMemory, memoryForHeap)}`,
  ...amountVariables('cpu'),
  ...amountVariables('memory'),
};

export const RESOURCE_PROBLEMS = [
  ...NAMES.map((name) => {
    const [request, limit] = [asked(`${name}-request`), `variables.${name}Limit`];
    return [
      `${request} != "" && ${limit} != "" && ${celExceeds(request, limit)}`,
      celText((over, under) => requestOverLimit(name, over, under), request, limit),
    ] as const;
  }),
  [
    // A pod is not refused for what the chart alone has chosen.
    `${asked('heap-mib')} + ${asked('memory-request')} + ${asked('memory-limit')} != "" && variables.memoryLimit != ""` +
      ` && !${celExceeds('variables.memoryLimit', 'variables.heapMiB + "Mi"')}`,
    celText(heapOverLimit, 'variables.heapMiB', 'variables.memoryLimit'),
  ] as const,
];

const othersFromChart = (kind: string): Expression =>
  new Expression(
    `variables.chart.resources[?"${kind}"].orValue({}).transformMap(name, amount, !(name in ${celNames}), amount)`,
  );

/** Those of the chart's resources that pass unchanged, such as ephemeral storage. */
export const OTHER_RESOURCES = { requests: othersFromChart('requests'), limits: othersFromChart('limits') };

export function resourcePatches(sidecarPath: string): string[] {
  return NAMES.flatMap((name) =>
    Object.entries({ requests: `variables.${name}Request`, limits: `variables.${name}Limit` }).map(
      ([kind, amount]) =>
        patchesIf(
          `${amount} != ""`,
          addPatch(`${sidecarPath} + "/resources/${kind}/${name}"`, new Expression(amount)),
        ),
    ),
  );
}
