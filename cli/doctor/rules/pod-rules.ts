import { Type } from '@sinclair/typebox';
import { EVICTABLE_VOLUMES_ANNOTATION } from '../../inject/rules/annotations.js';
import { DATA_VOLUME, hookOnHostNetwork, PRESTOP_PATH, SIDECAR_NAME } from '../../inject/rules/sidecar.js';
import { nameSome } from '../../../core/kube/names.js';
import { DEFAULT_DRAIN_SECONDS } from '../../../core/resource/ingress-spec.js';
import { DEFAULT_GRACE_SECONDS, EXIT_SECONDS } from '../../../core/resource/status.js';
import { isValid } from '../../../core/data/validate.js';
import { isProxyOnly, portsOf, sidecarFlag, sidecarOf } from './containers.js';
import type { Context } from './context.js';
import type { PodFinding } from './finding.js';
import { hasOwnSidecar, patchTemplate, sidecarPatch } from './mends.js';
import type { ObservedContainer, ObservedTemplate } from './objects.js';

const SAFE_TO_EVICT = 'cluster-autoscaler.kubernetes.io/safe-to-evict';
const UID_RANGE = 'openshift.io/sa.scc.uid-range';
const WithTimeout = Type.Object({ handoff: Type.Object({ timeoutSeconds: Type.Integer() }) });

function graceTooShort(pod: ObservedTemplate, { set, ingress, workload }: Context): PodFinding | undefined {
  const spec = set?.spec;
  if (!isValid(WithTimeout, spec)) return undefined;
  const grace = pod.spec.terminationGracePeriodSeconds ?? DEFAULT_GRACE_SECONDS;
  const handoff = isProxyOnly(pod) ? 0 : spec.handoff.timeoutSeconds;
  // The door's wait starts at the sidecar's SIGTERM, which follows the handoff and the app's exit.
  const drain = ingress ? (ingress.drainSeconds ?? DEFAULT_DRAIN_SECONDS) : 0;
  if (grace >= handoff + drain) return undefined;
  const waits = [
    { seconds: handoff, what: 'a handoff', field: 'handoff.timeoutSeconds' },
    { seconds: drain, what: "its front door's drain", field: 'ingress.drainSeconds' },
  ].filter(({ seconds }) => seconds > 0);
  return {
    severity: grace < Math.max(handoff, drain) ? 'fault' : 'warning',
    code: 'GraceTooShort',
    problem: `The grace period is ${grace} s, and the set allows ${waits.map(({ what, seconds }) => `${what} ${seconds} s`).join(', and then ')}.`,
    consequence:
      grace < handoff
        ? 'The kubelet kills a pod in the middle of a slow handoff, so its calls fail and its unsaved state is lost.'
        : 'The kubelet may kill the sidecar while its front door still takes requests, and those fail.',
    mend: patchTemplate(
      workload,
      `Raise the grace period, or lower the set's ${waits.map(({ field }) => field).join(' or ')}.`,
      { spec: { terminationGracePeriodSeconds: handoff + drain + EXIT_SECONDS } },
    ),
  };
}

/** Whether the container's preStop hook is absent or only sleeps, so that ours can replace it. */
function onlyWaits({ lifecycle }: ObservedContainer): boolean {
  const hook = lifecycle?.preStop;
  if (!hook || hook.sleep) return true;
  return /^(\S*sh -c )?(\S*\/)?sleep \d+s?$/.test(hook.exec?.command?.join(' ') ?? '');
}

/** On the host's network, the kubelet fails every HTTP hook that names no host. */
function cannotRun({ lifecycle }: ObservedContainer, { spec }: ObservedTemplate): boolean {
  const httpGet = lifecycle?.preStop?.httpGet;
  return spec.hostNetwork === true && httpGet !== undefined && !('host' in httpGet);
}

function noDrainHook(pod: ObservedTemplate, { workload }: Context): PodFinding | undefined {
  const { port, peerPort } = portsOf(pod);
  // A container that is not in the template was added after our hooks, by a mesh or another injector.
  const own = workload.controller?.spec.template.spec.containers.map(({ name }) => name);
  const lacking = pod.spec.containers
    .filter(({ name }) => name !== SIDECAR_NAME && (own?.includes(name) ?? !name.endsWith('-proxy')))
    .filter(
      (each) =>
        !/\/v1\/(drain|prestop)/.test(JSON.stringify(each.lifecycle?.preStop ?? {})) || cannotRun(each, pod),
    );
  if (lacking.length === 0 || isProxyOnly(pod)) return undefined;
  const scheme = sidecarFlag(pod, 'peer-tls-dir') === undefined ? 'HTTP' : 'HTTPS';
  const httpGet = pod.spec.hostNetwork
    ? hookOnHostNetwork(port)
    : { path: PRESTOP_PATH, port: peerPort, scheme };
  const ours = { exec: null, sleep: null, httpGet };
  // The policy adds its hook wherever there is none.
  const preStop = hasOwnSidecar(workload) ? ours : null;
  return {
    severity: 'warning',
    code: 'NoDrainHook',
    problem: `Container ${nameSome(lacking.map(({ name }) => name))} has no preStop hook that waits for the handoff.`,
    consequence: 'It may get SIGTERM while its pod still owns shards, and calls for them then fail.',
    mend: lacking.every((each) => onlyWaits(each) || cannotRun(each, pod))
      ? patchTemplate(workload, "Use the sidecar's hook, which waits until the shards have left.", {
          spec: { containers: lacking.map(({ name }) => ({ name, lifecycle: { preStop } })) },
        })
      : { advice: `End your hook with a call such as: curl -X POST http://127.0.0.1:${port}/v1/drain` },
  };
}

function blocksAutoscaler(
  { metadata: { annotations = {} }, spec }: ObservedTemplate,
  { workload }: Context,
): PodFinding | undefined {
  const emptyDir = spec.volumes?.find(({ name }) => name === DATA_VOLUME)?.emptyDir;
  const listed = annotations[EVICTABLE_VOLUMES_ANNOTATION]?.split(',') ?? [];
  // Either value of safe-to-evict settles the matter, whatever the volumes are.
  const isSettled = /^(true|false)$/.test(annotations[SAFE_TO_EVICT] ?? '');
  if (!emptyDir || emptyDir.medium === 'Memory' || listed.includes(DATA_VOLUME) || isSettled)
    return undefined;
  if (workload.controller?.kind === 'DaemonSet') return undefined;
  return {
    severity: 'warning',
    code: 'BlocksAutoscaler',
    problem: `The emptyDir volume ${DATA_VOLUME} is not marked as safe to evict.`,
    consequence: 'cluster-autoscaler never removes a node that runs such a pod.',
    mend: patchTemplate(workload, 'Mark it.', {
      metadata: {
        annotations: { [EVICTABLE_VOLUMES_ANNOTATION]: [...listed.filter(Boolean), DATA_VOLUME].join() },
      },
    }),
  };
}

function userOf(pod: ObservedTemplate): number | undefined {
  return sidecarOf(pod)?.securityContext?.runAsUser ?? pod.spec.securityContext?.runAsUser;
}

/** Only for a pod that is yet to be created: one that exists has been admitted. */
export function fixedUser(pod: ObservedTemplate, { cluster, workload }: Context): PodFinding | undefined {
  const range = cluster.namespaceObject?.metadata.annotations?.[UID_RANGE] ?? '';
  const [, first, separator, second] = /^(\d+)([-/])(\d+)$/.exec(range) ?? [];
  const user = userOf(pod);
  if (first === undefined || user === undefined) return undefined;
  const last = separator === '/' ? Number(first) + Number(second) - 1 : Number(second);
  // A pod that runs as this user shows that the account may use another SecurityContextConstraints.
  if ((user >= Number(first) && user <= last) || workload.pods.some((each) => userOf(each) === user))
    return undefined;
  const isPodWide = pod.spec.securityContext?.runAsUser !== undefined;
  const unset = { securityContext: { runAsUser: null } };
  const patch = { spec: { ...(isPodWide && unset), ...sidecarPatch(workload, unset) } };
  return {
    severity: 'fault',
    code: 'FixedUser',
    problem: `The sidecar runs as user ${user}, and OpenShift gives this namespace the users ${first} to ${last}.`,
    consequence:
      'restricted-v2 refuses the pod, unless its account may use other SecurityContextConstraints.',
    mend:
      isPodWide || hasOwnSidecar(workload)
        ? patchTemplate(workload, 'Remove runAsUser, so that OpenShift assigns one.', patch)
        : { advice: "Remove runAsUser from the chart's value sidecar.securityContext, and upgrade it." },
  };
}

export const POD_RULES = [graceTooShort, noDrainHook, blocksAutoscaler];
