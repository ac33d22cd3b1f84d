/** What the rules about the front door need to know of a set and of a pod. */
import { FormatError } from '../../../core/errors.js';
import { DEFAULT_INGRESS_PORT, INGRESS_PORT_NAME, SIDECAR_NAME } from '../../inject/rules/sidecar.js';
import type { ShardSetObject } from '../../../core/kube/objects.js';
import { parseSpec, type Spec } from '../../../core/resource/spec.js';
import { runningContainers, sidecarFlag, sidecarOf } from './containers.js';
import type { ClusterSnapshot } from './cluster.js';
import type { ContainerPort, Service, ServicePort, ObservedTemplate } from './objects.js';
import { selects } from './workloads.js';

/** Nothing for a spec that cannot be read, which has a finding of its own. */
export function specOf(set: ShardSetObject | undefined): Spec | undefined {
  try {
    return set && parseSpec(set.spec);
  } catch (error) {
    if (error instanceof FormatError) return undefined;
    throw error;
  }
}

export function isTcp({ protocol = 'TCP' }: { protocol?: string }): boolean {
  return protocol === 'TCP';
}

export function tcpNumbers(ports: readonly ContainerPort[]): number[] {
  return ports.filter(isTcp).map(({ containerPort }) => containerPort);
}

export function doorPortOf(pod: ObservedTemplate): number {
  return Number(sidecarFlag(pod, 'ingress-port')) || DEFAULT_INGRESS_PORT;
}

export function appPortOf(pod: ObservedTemplate): number | undefined {
  return Number(sidecarFlag(pod, 'app-port')) || undefined;
}

/** Those that the pod's other containers declare. */
export function portsBesideSidecar({ spec }: ObservedTemplate): ContainerPort[] {
  return runningContainers(spec).flatMap(({ name, ports = [] }) => (name === SIDECAR_NAME ? [] : ports));
}

export function isAppsPort(pod: ObservedTemplate, port: number): boolean {
  return port === appPortOf(pod) || tcpNumbers(portsBesideSidecar(pod)).includes(port);
}

/** A sidecar that was written by hand may give the port another name. */
export function declaredDoor(pod: ObservedTemplate): ContainerPort | undefined {
  return sidecarOf(pod)?.ports?.find((port) => isTcp(port) && port.containerPort === doorPortOf(pod));
}

/** The number that a Service or a NetworkPolicy means in this pod. Kubernetes looks at the app's containers first. */
export function portIn(pod: ObservedTemplate, port: string | number): number | undefined {
  if (typeof port === 'number') return port;
  return [...pod.spec.containers, ...runningContainers(pod.spec)]
    .flatMap(({ ports = [] }) => ports)
    .find((each) => isTcp(each) && each.name === port)?.containerPort;
}

export function targetOf({ port, targetPort = port }: ServicePort): string | number {
  return targetPort;
}

/** The door's name counts even where it is not declared, since that is what the Service's author meant. */
export function aimsAtDoor(port: ServicePort, pod: ObservedTemplate): boolean {
  const target = targetOf(port);
  const number = portIn(pod, target);
  if (number === undefined) return target === INGRESS_PORT_NAME;
  const isPeerPort = number === Number(sidecarFlag(pod, 'peer-port'));
  return number === doorPortOf(pod) && !isAppsPort(pod, number) && !isPeerPort;
}

/** The ports of a Service that lead to this pod. */
export function portsTo(pod: ObservedTemplate, { spec = {} }: Service): ServicePort[] {
  const { selector = {}, ports = [], type } = spec;
  const hasEndpoints = Object.keys(selector).length > 0 && type !== 'ExternalName';
  return hasEndpoints && selects({ matchLabels: selector }, pod) ? ports.filter(isTcp) : [];
}

export function isCalledByDoorName(pod: ObservedTemplate, { services = [] }: ClusterSnapshot): boolean {
  return services.some((service) => portsTo(pod, service).map(targetOf).includes(INGRESS_PORT_NAME));
}
