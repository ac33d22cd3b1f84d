import { ANNOTATION_PATCHES, ANNOTATION_VARIABLES } from './annotations.js';
import { addPatch, celText, Expression, firstCase, orElse, patchesIf, toCel } from './cel.js';
import { DOOR_PROBLEMS, DOOR_VARIABLES } from './door-port.js';
import { limitRangePolicySpec } from './limit-range.js';
import { LIVENESS_VARIABLES } from './liveness.js';
import { PORT_PROBLEMS, PORT_VARIABLES } from './ports.js';
import { OTHER_RESOURCES, RESOURCE_PROBLEMS, RESOURCE_VARIABLES, resourcePatches } from './resources.js';
import { asked, SETTING_PROBLEMS, SETTING_VARIABLES } from './settings.js';
import {
  DEFAULT_SECURITY_CONTEXT,
  IMAGE_USER,
  injectionFor,
  nodeOptionsFor,
  SIDECAR_NAME,
  URL_VARIABLE,
  urlFor,
} from './sidecar.js';
import { TELEMETRY_PROBLEM, telemetryPatches } from './telemetry.js';
import { namesSecret, VOLUME_PROBLEMS, volumePatches } from './volumes.js';

const SIDECAR_PATH = '"/spec/initContainers/" + string(size(object.spec.?initContainers.orValue([])))';

const choice =
  (condition: string) =>
  (ifSo: unknown, otherwise: unknown): Expression =>
    new Expression(`(${condition} ? ${toCel(ifSo)} : ${toCel(otherwise)})`);
const portIn = (variable: string): { text: Expression; number: Expression } => ({
  text: new Expression(variable),
  number: new Expression(`int(${variable})`),
});
const ensureList = (name: string): string =>
  patchesIf(`!has(object.spec.${name})`, addPatch(`"/spec/${name}"`, []));

function patches(): string[] {
  const { container, preStop } = injectionFor({
    image: new Expression(orElse(asked('image'), 'string(variables.chart.image)')),
    imagePullPolicy: new Expression('variables.chart.imagePullPolicy'),
    resources: OTHER_RESOURCES,
    securityContext: new Expression('variables.chart.securityContext'),
    nodeOptions: new Expression(celText(nodeOptionsFor, 'variables.heapMiB')),
    port: portIn('variables.port'),
    peerPort: portIn('variables.peerPort'),
    ingressPort: portIn('variables.ingressPort'),
    appPort: new Expression('variables.appPort'),
    liveness: {
      path: new Expression('variables.liveness[0]'),
      seconds: new Expression('variables.liveness[1]'),
    },
    ifNamed: (secret) => choice(namesSecret(secret)),
    ifHostNetwork: choice('object.spec.?hostNetwork.orValue(false)'),
    ifDoorDeclared: choice('variables.isDoorDeclared'),
  });
  const addToApp = (field: string, value: object): string =>
    addPatch(`"/spec/containers/" + string(index) + "/${field}"`, value);
  const url = { name: URL_VARIABLE, value: new Expression(celText(urlFor, 'variables.port')) };
  return [
    ensureList('initContainers'),
    `[${addPatch('"/spec/initContainers/-"', container)}]`,
    ...resourcePatches(SIDECAR_PATH),
    patchesIf(
      'object.spec.?securityContext.runAsUser.orValue(1) == 0 && !has(variables.chart.securityContext.runAsUser)',
      addPatch(`${SIDECAR_PATH} + "/securityContext/runAsUser"`, IMAGE_USER),
    ),
    ensureList('volumes'),
    ...volumePatches(SIDECAR_PATH),
    telemetryPatches(SIDECAR_PATH),
    'object.spec.containers.transformList(index, each, !each.?lifecycle.preStop.hasValue(), ' +
      `has(each.lifecycle) ? ${addToApp('lifecycle/preStop', preStop)} : ${addToApp('lifecycle', { preStop })})`,
    `object.spec.containers.transformList(index, each, !each.?env.orValue([]).exists(variable, variable.name == "${URL_VARIABLE}"), ` +
      `has(each.env) ? ${addToApp('env/0', url)} : ${addToApp('env', [url])})`,
    ...ANNOTATION_PATCHES,
  ];
}

/**
 * What the chart makes its MutatingAdmissionPolicy from. It does what `withSidecar` does, and a test holds the
 * two to the same pods. The chart puts its values, as a CEL map, in the place of `@VALUES@`.
 */
export function injectionPolicySpec(): object {
  const variables = {
    chart: '@VALUES@',
    ...SETTING_VARIABLES,
    ...PORT_VARIABLES,
    ...LIVENESS_VARIABLES,
    ...DOOR_VARIABLES,
    ...RESOURCE_VARIABLES,
    ...ANNOTATION_VARIABLES,
    problem: firstCase([
      ...SETTING_PROBLEMS,
      ...PORT_PROBLEMS,
      ...DOOR_PROBLEMS,
      ...RESOURCE_PROBLEMS,
      ...VOLUME_PROBLEMS,
      TELEMETRY_PROBLEM,
    ]),
  };
  const mutations = [
    // A mutation can refuse a pod only by failing, and the error for a missing key quotes the key.
    // The error quotes the expression too, so this one stands alone.
    patchesIf('variables.problem != ""', 'JSONPatch{op: {"": ""}[variables.problem]}'),
    `variables.problem != "" ? [] : ${patches().join(' + ')}`,
  ];
  const lacksSidecar = (list: string): string =>
    `!object.spec.?${list}.orValue([]).exists(each, each.name == "${SIDECAR_NAME}")`;
  return {
    securityContext: DEFAULT_SECURITY_CONTEXT,
    limitRangeSpec: limitRangePolicySpec(),
    spec: {
      matchConditions: [
        {
          name: 'has-no-sidecar',
          expression: `${lacksSidecar('initContainers')} && ${lacksSidecar('containers')}`,
        },
      ],
      variables: Object.entries(variables).map(([name, expression]) => ({ name, expression })),
      mutations: mutations.map((expression) => ({ patchType: 'JSONPatch', jsonPatch: { expression } })),
    },
  };
}
