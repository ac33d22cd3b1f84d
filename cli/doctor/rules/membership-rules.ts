/** Whether the pods that should join a set can: its name, its selector, their label and their sidecar must agree. */
import { nameSome, SET_LABEL } from '../../../core/kube/names.js';
import type { ClusterSnapshot } from './cluster.js';
import { sidecarOf } from './containers.js';
import type { Context } from './context.js';
import type { Finding, Mend, PodFinding } from './finding.js';
import { minorOf } from './install-rules.js';
import { hasOwnSidecar, injection, patchTemplate, replacePods } from './mends.js';
import { nearestInstall } from './operators.js';
import { isInjectionOff, policyIn } from './policy.js';
import { selectByLabel } from './set-rules.js';
import { isMember, isSelected, membersOf, podNames, setNamedBy, type Workload } from './workloads.js';

const FIRST_MINOR_WITH_POLICIES = 36;

export function missingSetFindings(
  { namespace, only, sets }: ClusterSnapshot,
  workloads: readonly Workload[],
): Finding[] {
  if (!sets) return [];
  const names = sets.map(({ metadata }) => metadata.name);
  const wanted = new Set([only, ...workloads.map(setNamedBy)].flatMap((name) => name ?? []));
  return [...wanted]
    .filter((name) => !names.includes(name))
    .map((name) => {
      const naming = workloads
        .filter((workload) => setNamedBy(workload) === name)
        .map(({ object }) => object);
      const named = naming.length > 0 ? `, but is named by ${nameSome(naming)}` : '';
      return {
        severity: 'fault',
        code: 'SetMissing',
        object: `ShardSet ${namespace}/${name}`,
        problem: `It does not exist${named}. The namespace has ${nameSome(names) || 'no set'}.`,
        consequence: 'Pods that name it get no shards, and can route no call.',
        mend: {
          advice: `Apply a ShardSet of this name, or correct the name: pods give it in the label ${SET_LABEL}.`,
        },
      };
    });
}

function notSelected({ set, workload, all }: Context): PodFinding | undefined {
  if (!set || !isMember(workload) || isSelected(set, workload)) return undefined;
  // A selector that matches nothing at all has a finding of its own.
  if (!all.some((other) => isSelected(set, other))) return undefined;
  const { advice, commands } = selectByLabel(set, all);
  return {
    severity: membersOf(set, all).some((other) => isSelected(set, other)) ? 'warning' : 'fault',
    code: 'NotSelected',
    problem: `Its pods name the set ${set.metadata.name}, whose selector does not match them.`,
    consequence: 'They get no shards.',
    mend: {
      advice: `If they should only send calls, annotate them shardset.dev/proxy-only=true. ${advice}`,
      commands,
    },
  };
}

function notLabelled({ cluster, workload, all }: Context): PodFinding[] {
  const named = setNamedBy(workload);
  if (named !== undefined && !isMember(workload)) return [];
  return (cluster.sets ?? [])
    .filter(({ metadata: { name } }) => name !== named && name === (cluster.only ?? name))
    .filter((set) => isSelected(set, workload))
    .map((set) => {
      const { name } = set.metadata;
      const isAlone = membersOf(set, all).length === 0;
      const fitsOwnSet = cluster.sets?.some(
        (each) => each.metadata.name === named && isSelected(each, workload),
      );
      const instead = named === undefined ? `have no label ${SET_LABEL}` : `name the set ${named}`;
      return {
        severity: isAlone ? 'fault' : 'warning',
        code: 'NotLabelled',
        problem: `The set ${name} selects its pods, which ${instead}.`,
        consequence: `They never join ${name}, which ${isAlone ? 'has no other pods' : 'reports them as missing a sidecar'}.`,
        mend:
          isAlone && !fitsOwnSet
            ? patchTemplate(workload, 'Label them.', { metadata: { labels: { [SET_LABEL]: name } } })
            : selectByLabel(set, all),
      };
    });
}

function notInjected({ cluster, workload, next }: Context): PodFinding | undefined {
  if (setNamedBy(workload) === undefined) return undefined;
  const common = {
    code: 'NotInjected',
    consequence: 'A pod without the sidecar owns no shard, and can route no call.',
  } as const;
  const without = workload.pods.filter((pod) => !sidecarOf(pod));
  const inject = (): Mend => {
    const image = nearestInstall(cluster)?.image;
    const isTooOld = (minorOf(cluster) ?? Infinity) < FIRST_MINOR_WITH_POLICIES;
    return {
      advice:
        (isTooOld
          ? `Before Kubernetes 1.${FIRST_MINOR_WITH_POLICIES}, pass`
          : 'Let the chart serve this namespace with injection.enabled, and replace the pods. Or pass') +
        ` the manifest through shardset inject${image ? '' : ", with the operator's IMAGE"}.`,
      commands: injection(workload, image),
    };
  };
  if (workload.controller && !next && isInjectionOff(cluster)) {
    // Something other than our policy may have added the sidecar to the pods that run.
    const severity = without.length === 0 && workload.pods.length > 0 ? 'warning' : 'fault';
    const problem = `Its template has no sidecar, and no admission policy of the chart adds one in ${cluster.namespace}.`;
    return { ...common, severity, problem, mend: inject() };
  }
  if (without.length === 0) return undefined;
  const newPodsGetOne =
    policyIn(cluster) !== undefined || hasOwnSidecar(workload) || without.length < workload.pods.length;
  const mend = newPodsGetOne ? replacePods(workload, 'New pods get one, so replace these.') : inject();
  return { ...common, severity: 'fault', problem: `There is no sidecar in ${podNames(without)}.`, mend };
}

function injectionRefused({ refusal }: Context): PodFinding | undefined {
  if (refusal === undefined) return undefined;
  return {
    severity: 'fault',
    code: 'InjectionRefused',
    problem: `The sidecar cannot be added: ${refusal}.`,
    consequence: 'No pod can be created from this template.',
    mend: { advice: 'Correct it in the pod template.' },
  };
}

export const MEMBERSHIP_RULES = [notSelected, notLabelled, notInjected, injectionRefused];
