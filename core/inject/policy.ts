import {
  APP_PORT_ANNOTATION,
  injectionFor,
  nodeOptionsFor,
  SIDECAR_NAME,
  TLS_SECRET_ANNOTATION,
} from './sidecar.js';

class Expression {
  constructor(readonly cel: string) {}
}

/** CEL wants the values of a literal to have one type, so each is made dynamic. */
function toCel(value: unknown): string {
  if (value instanceof Expression) return value.cel;
  if (Array.isArray(value)) return `[${value.map((item) => `dyn(${toCel(item)})`).join(', ')}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  return `{${Object.entries(value)
    .map(([name, field]) => `${JSON.stringify(name)}: dyn(${toCel(field)})`)
    .join(', ')}}`;
}

const annotation = (name: string): string => `object.metadata.?annotations[?"${name}"]`;
const add = (path: string, value: unknown): string =>
  `JSONPatch{op: "add", path: ${path}, value: ${toCel(value)}}`;
const ensureList = (name: string): string =>
  `(has(object.spec.${name}) ? [] : [${add(`"/spec/${name}"`, [])}])`;

/** The part of the MutatingAdmissionPolicy that does the injection. The chart fills in the `@NAME@` marks. */
export function injectionPolicySpec(): object {
  const { container, volumes, tlsVolume, preStop } = injectionFor({
    image: '@IMAGE@',
    imagePullPolicy: '@PULL_POLICY@',
    resources: new Expression('@RESOURCES@'),
    nodeOptions: nodeOptionsFor('@HEAP_MIB@'),
    appPort: new Expression('variables.appPort'),
    tlsSecret: new Expression('variables.tlsSecret'),
    ifTls: (withTls, without) =>
      new Expression(`variables.tlsSecret != "" ? ${toCel(withTls)} : ${toCel(without)}`),
  });
  const addVolume = (volume: object): string => add('"/spec/volumes/-"', volume);
  const hook = (suffix: string, value: object): string =>
    add(`"/spec/containers/" + string(index) + "/lifecycle${suffix}"`, value);
  // Without dyn(), the API server finds no overload of string() for an int32 field.
  const firstPort = 'object.spec.containers[0].?ports[?0].containerPort.optMap(port, string(dyn(port)))';
  const patches = [
    `${ensureList('initContainers')} + [${add('"/spec/initContainers/-"', container)}]`,
    `${ensureList('volumes')} + [${volumes.map(addVolume).join(', ')}] + (variables.tlsSecret != "" ? [${addVolume(tlsVolume)}] : [])`,
    'object.spec.containers.transformList(index, each, !each.?lifecycle.preStop.hasValue(), ' +
      `has(each.lifecycle) ? ${hook('/preStop', preStop)} : ${hook('', { preStop })})`,
  ];
  const lacksSidecar = (list: string): string =>
    `!object.spec.?${list}.orValue([]).exists(each, each.name == "${SIDECAR_NAME}")`;
  return {
    matchConditions: [
      {
        name: 'has-no-sidecar',
        expression: `${lacksSidecar('initContainers')} && ${lacksSidecar('containers')}`,
      },
    ],
    variables: [
      { name: 'appPort', expression: `${annotation(APP_PORT_ANNOTATION)}.or(${firstPort}).orValue("")` },
      { name: 'tlsSecret', expression: `${annotation(TLS_SECRET_ANNOTATION)}.orValue("")` },
    ],
    mutations: [{ patchType: 'JSONPatch', jsonPatch: { expression: patches.join(' + ') } }],
  };
}
