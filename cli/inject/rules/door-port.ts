/**
 * Injection cannot see whether the set has a front door. So the default port is declared only if nothing else uses it,
 * and a clash is an error only for a port that the user asked for.
 */
import { FormatError } from '../../../core/errors.js';
import { celText, firstCase, orElse, toCel, type Variables } from './cel.js';
import type { Template } from './pod.js';
import { sharedPort, takenPort, type Ports } from './ports.js';
import { annotationOf, asked, type Asked } from './settings.js';
import { DEFAULT_INGRESS_PORT, INGRESS_PORT_NAME } from './sidecar.js';

const SETTING = 'ingress-port';
const TAKEN_NAME = `${annotationOf(SETTING)} needs the port name ${INGRESS_PORT_NAME}, which the pod has taken`;

function clashOf(
  door: string,
  { containers, initContainers = [] }: Template['spec'],
  { port, peerPort, appPort }: Ports,
): string | undefined {
  const declared = [
    ...containers,
    ...initContainers.filter(({ restartPolicy }) => restartPolicy === 'Always'),
  ].flatMap(({ ports = [] }) => ports);
  const ofTcp = declared.filter(({ protocol }) => (protocol || 'TCP') === 'TCP');
  if (door === port) return sharedPort('port', SETTING, door);
  if (door === peerPort) return sharedPort('peer-port', SETTING, door);
  if ([Number(appPort), ...ofTcp.map(({ containerPort }) => containerPort)].includes(Number(door)))
    return takenPort(SETTING, door);
  return declared.some(({ name }) => name === INGRESS_PORT_NAME) ? TAKEN_NAME : undefined;
}

/** `spec` is the pod's without its sidecar. */
export function doorPortFor(
  spec: Template['spec'],
  ports: Ports,
  settings: Asked,
): { port: string; isDeclared: boolean } {
  const isAsked = settings[SETTING] !== '';
  const port = settings[SETTING] || `${DEFAULT_INGRESS_PORT}`;
  const clash = clashOf(port, spec, ports);
  if (clash && isAsked) throw new FormatError(clash);
  // On the host's network, a declared port would keep pods on separate nodes even if their sets have no door.
  return { port, isDeclared: isAsked || (!clash && !spec.hostNetwork) };
}

// The same for the admission policy.

const DOOR = 'variables.ingressPort';
const IS_ASKED = `${asked(SETTING)} != ""`;

const declaresPort = (condition: string): string => {
  const hasOne = `each.?ports.orValue([]).exists(port, ${condition})`;
  return (
    `object.spec.containers.exists(each, ${hasOne}) || ` +
    `object.spec.?initContainers.orValue([]).exists(each, each.?restartPolicy.orValue("") == "Always" && ${hasOne})`
  );
};

export const DOOR_VARIABLES: Variables = {
  ingressPort: orElse(asked(SETTING), `"${DEFAULT_INGRESS_PORT}"`),
  doorClash: firstCase([
    [`${DOOR} == variables.port`, celText((door) => sharedPort('port', SETTING, door), DOOR)],
    [`${DOOR} == variables.peerPort`, celText((door) => sharedPort('peer-port', SETTING, door), DOOR)],
    [
      `variables.appPort != "" && int(variables.appPort) == int(${DOOR}) || ` +
        declaresPort(`dyn(port.containerPort) == int(${DOOR}) && port.?protocol.orValue("TCP") == "TCP"`),
      celText((door) => takenPort(SETTING, door), DOOR),
    ],
    [declaresPort(`port.?name.orValue("") == "${INGRESS_PORT_NAME}"`), toCel(TAKEN_NAME)],
  ]),
  isDoorDeclared: `${IS_ASKED} || variables.doorClash == "" && !object.spec.?hostNetwork.orValue(false)`,
};

export const DOOR_PROBLEMS = [[`${IS_ASKED} && variables.doorClash != ""`, 'variables.doorClash']] as const;
