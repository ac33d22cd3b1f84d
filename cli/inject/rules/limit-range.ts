import { addPatch, Expression, patchesIf } from './cel.js';
import { amountOf } from '../../../core/kube/quantity.js';
import { USUAL_CPU_LIMITS } from './resources.js';
import { annotationOf } from './settings.js';
import { SIDECAR_NAME } from './sidecar.js';

type Amounts = Record<string, string | undefined>;
type Bounds = Partial<Record<'max' | 'default' | 'maxLimitRequestRatio', Amounts>>;

const CPU_LIMIT_ANNOTATION = annotationOf('cpu-limit');

/**
 * The CPU limit that injection chooses unasked must not get a pod refused. If a LimitRange's bounds for
 * containers forbid it, this returns the one to use instead.
 */
export function allowedCpuLimit(
  bounds: Bounds,
  { request, limit }: { request: string; limit: string },
  annotations: Amounts = {},
): string | undefined {
  if (annotations[CPU_LIMIT_ANNOTATION] || !USUAL_CPU_LIMITS.includes(limit)) return undefined;
  const [max, ratio] = [bounds.max?.cpu, bounds.maxLimitRequestRatio?.cpu];
  const isForbidden =
    amountOf(limit) > amountOf(max ?? limit) ||
    (ratio !== undefined && amountOf(limit) > amountOf(request) * amountOf(ratio));
  if (!isForbidden) return undefined;
  return ratio === undefined ? max : bounds.default?.cpu;
}

/**
 * `allowedCpuLimit` as an admission policy. It is a second policy because it takes a LimitRange as its parameter, and
 * so runs only in namespaces that have one.
 */
export function limitRangePolicySpec(): object {
  const amount = (quantity: string): string => `quantity(${quantity}).asApproximateFloat()`;
  const bound = (name: string): string => `each.?${name}.cpu`;
  const cpu = (kind: string): string =>
    `string(object.spec.initContainers[variables.index].?resources.${kind}.cpu.orValue("0"))`;
  const path = (kind: string): string =>
    `"/spec/initContainers/" + string(variables.index) + "/resources/${kind}/cpu"`;
  const [max, ratio] = [bound('max'), bound('maxLimitRequestRatio')];
  const variables = {
    index: `object.spec.initContainers.map(each, each.name).indexOf("${SIDECAR_NAME}")`,
    limit: cpu('limits'),
    request: cpu('requests'),
    allowed:
      'params.spec.limits.filter(each, each.type == "Container" && (' +
      `${amount('variables.limit')} > ${amount(`${max}.orValue(variables.limit)`)} || ${ratio}.hasValue()` +
      ` && ${amount('variables.limit')} > ${amount('variables.request')} * ${amount(`${ratio}.value()`)}))` +
      `.map(each, string((${ratio}.hasValue() ? ${bound('default')} : ${max}).orValue("")))[?0].orValue("")`,
  };
  const allowed = new Expression('variables.allowed');
  const patches = [
    `[${addPatch(path('limits'), allowed)}]`,
    patchesIf(
      `${amount('variables.request')} > ${amount('variables.allowed')}`,
      addPatch(path('requests'), allowed),
    ),
  ];
  const hasUsualLimit =
    `object.spec.?initContainers.orValue([]).exists(each, each.name == "${SIDECAR_NAME}"` +
    ` && string(each.?resources.limits.cpu.orValue("")) in ${JSON.stringify(USUAL_CPU_LIMITS)})`;
  return {
    paramKind: { apiVersion: 'v1', kind: 'LimitRange' },
    variables: Object.entries(variables).map(([name, expression]) => ({ name, expression })),
    mutations: [
      {
        patchType: 'JSONPatch',
        jsonPatch: {
          expression:
            `${hasUsualLimit} && object.metadata.?annotations[?"${CPU_LIMIT_ANNOTATION}"].orValue("") == ""` +
            ` && variables.allowed != "" ? ${patches.join(' + ')} : []`,
        },
      },
    ],
  };
}
