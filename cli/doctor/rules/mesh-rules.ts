import {
  ISTIO_INJECT,
  ISTIO_REVISION,
  LINKERD_INJECT,
  LINKERD_MODES,
  MESHES,
  type Mesh,
} from '../../inject/rules/annotations.js';
import { annotationOf, NONE } from '../../inject/rules/settings.js';
import type { Labels } from '../../../core/kube/objects.js';
import type { ClusterSnapshot } from './cluster.js';
import { allContainers, portsOf, sidecarFlag } from './containers.js';
import type { Context } from './context.js';
import { doorPortOf } from './doors.js';
import type { PodFinding } from './finding.js';
import { patchTemplate } from './mends.js';
import type { ObservedContainer, ObservedTemplate } from './objects.js';

const TITLES = { istio: 'Istio', linkerd: 'Linkerd' };

/** Linkerd takes from the namespace each annotation that the pod lacks. */
function annotationIn(
  { metadata }: ObservedTemplate,
  { namespaceObject }: ClusterSnapshot,
  name: string,
): string | undefined {
  return (
    metadata.annotations?.[name] ??
    (name.includes('linkerd.io/') ? namespaceObject?.metadata.annotations?.[name] : undefined)
  );
}

/** Whether the pod or its namespace asks for the mesh. Undefined if neither says. */
function asksFor(mesh: Mesh, pod: ObservedTemplate, cluster: ClusterSnapshot): boolean | undefined {
  if (mesh === 'linkerd') {
    const mode = annotationIn(pod, cluster, LINKERD_INJECT);
    return mode === undefined ? undefined : LINKERD_MODES.includes(mode);
  }
  const { labels = {}, annotations = {} } = pod.metadata;
  const ofNamespace = cluster.namespaceObject?.metadata.labels ?? {};
  const own = labels[ISTIO_INJECT] ?? annotations[ISTIO_INJECT];
  if (own === 'false' || ofNamespace['istio-injection'] === 'disabled') return false;
  const hasRevision = ISTIO_REVISION in labels || ISTIO_REVISION in ofNamespace;
  return own === 'true' || ofNamespace['istio-injection'] === 'enabled' || hasRevision || undefined;
}

const MESH_NAMES = Object.keys(MESHES) as Mesh[];

/** The mesh that the pod or its namespace asks for. */
export function declaredMesh(pod: ObservedTemplate, cluster: ClusterSnapshot): Mesh | undefined {
  return MESH_NAMES.find((mesh) => asksFor(mesh, pod, cluster));
}

function hasProxy(containers: readonly ObservedContainer[] = [], mesh: Mesh): boolean {
  return containers.some(({ name }) => name === `${mesh}-proxy`);
}

/** Whether a comma-separated list of ports has this one. Linkerd takes ranges too. */
function lists(ports: string | undefined, port: number): boolean {
  return (ports ?? '').split(',').some((item) => {
    const [first = NaN, last = first] = item.split('-').map(Number);
    return first <= port && port <= last;
  });
}

/**
 * The pods in which to look for a mesh's proxy. A mesh may inject into every pod with no label or annotation, so for a
 * pod that is yet to be created, the running ones are the only evidence.
 */
function podsToSearch(pod: ObservedTemplate, { workload, next }: Context): ObservedTemplate[] {
  return pod === next?.pod ? workload.pods : [pod];
}

function meshAround(pod: ObservedTemplate, context: Context): Mesh | undefined {
  // Neither mesh adds its proxy to a pod on the host's network.
  if (pod.spec.hostNetwork) return undefined;
  return MESH_NAMES.find((each) => {
    const isSeen = podsToSearch(pod, context).some(({ spec }) => hasProxy(allContainers(spec), each));
    return pod === context.next?.pod ? (asksFor(each, pod, context.cluster) ?? isSeen) : isSeen;
  });
}

export function doorOutsideMesh(pod: ObservedTemplate, context: Context): PodFinding | undefined {
  const mesh = context.ingress && meshAround(pod, context);
  if (!mesh) return undefined;
  const door = doorPortOf(pod);
  const list = MESHES[mesh].portLists.find((name) => /inbound/i.test(name)) ?? '';
  // The peer port belongs in that list, and a door that shares it has a finding of its own.
  if (door === portsOf(pod).peerPort || !lists(annotationIn(pod, context.cluster, list), door))
    return undefined;
  return {
    severity: 'warning',
    code: 'DoorOutsideMesh',
    problem: `The front door's port, ${door}, bypasses ${TITLES[mesh]}.`,
    consequence:
      'The mesh authorizes none of its callers, and one that sends mutual TLS cannot be understood.',
    mend: { advice: `Take the port out of the annotation ${list}.` },
  };
}

export function meshProblem(pod: ObservedTemplate, context: Context): PodFinding | undefined {
  const { cluster, workload, next } = context;
  const mesh = meshAround(pod, context);
  if (!mesh) return undefined;
  const isNext = pod === next?.pod;

  const { peerPort } = portsOf(pod);
  const { portLists, nativeProxy } = MESHES[mesh];
  const valueOf = (name: string): string | undefined => annotationIn(pod, cluster, name);
  const lacking = portLists.filter((name) => !lists(valueOf(name), peerPort));
  const chosen = nativeProxy.flatMap((name) => valueOf(name) ?? []);
  const wasLate = podsToSearch(pod, context).some(({ spec }) => hasProxy(spec.containers, mesh));
  const isLate = isNext && chosen.length > 0 ? !chosen.includes('true') : wasLate;
  const annotations: Labels = Object.fromEntries([
    ...lacking.map((name): [string, string] => [name, [valueOf(name), peerPort].filter(Boolean).join()]),
    ...nativeProxy.map((name): [string, string] => [name, 'true']),
  ]);
  const mend = patchTemplate(
    workload,
    'Keep the peer port out of the mesh, and make its proxy a native sidecar.',
    {
      metadata: { annotations },
    },
  );
  const title = TITLES[mesh];
  if (isLate) {
    const problem = `${title}'s proxy is an ordinary container, which starts only after the sidecar and stops before it.`;
    const consequence =
      'The sidecar cannot pass its probe or reach the API server, so the pod hangs at its start or its handoff.';
    return { severity: 'fault', code: 'MeshInterferes', problem, consequence, mend };
  }
  if (lacking.length > 0) {
    const isOnPurpose = pod.metadata.annotations?.[annotationOf('mesh')] === NONE;
    return {
      severity: mesh === 'istio' && !isOnPurpose ? 'fault' : 'warning',
      code: 'MeshInterferes',
      problem: `${title} intercepts the peer port, ${peerPort}.`,
      consequence:
        "Where the mesh demands mutual TLS, it refuses calls between sidecars, or the kubelet's preStop hook.",
      mend,
    };
  }
  if (sidecarFlag(pod, 'peer-tls-dir') !== undefined) return undefined;
  return {
    severity: 'warning',
    code: 'PeersUnencrypted',
    problem: `The peer port bypasses ${title}, and has no TLS of its own.`,
    consequence: 'Routed calls cross the network unencrypted.',
    mend: {
      advice:
        'Name a TLS Secret in the annotation shardset.dev/peer-tls-secret, as docs/reference/operations.md shows.',
    },
  };
}
