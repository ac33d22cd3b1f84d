import { Type, type Static } from '@sinclair/typebox';
import { SET_LABEL } from '../../../core/kube/names.js';
import { meetsAll, requirementsOf } from '../../../core/resource/selector.js';
import { isValid } from '../../../core/data/validate.js';
import type { ClusterSnapshot } from './cluster.js';
import type { Finding } from './finding.js';
import type { AdmissionPolicy } from './objects.js';

const Amounts = Type.Optional(Type.Record(Type.String(), Type.Union([Type.String(), Type.Number()])));
const ChartValues = Type.Object({
  image: Type.String(),
  heapMiB: Type.Union([Type.String(), Type.Number()]),
  resources: Type.Object({ requests: Amounts, limits: Amounts }),
  securityContext: Type.Object({ runAsUser: Type.Optional(Type.Number()) }),
});
/** What the chart was told about injected sidecars. */
export type ChartValues = Static<typeof ChartValues>;

export function isInjectionPolicy({ spec }: AdmissionPolicy): boolean {
  const requirements = requirementsOf(spec?.matchConstraints?.objectSelector ?? {});
  // The one with parameters only fits a sidecar to a LimitRange.
  return spec?.paramKind === undefined && requirements.some(({ key }) => key === SET_LABEL);
}

/** The policy that adds sidecars in the namespace. */
export function policyIn(cluster: ClusterSnapshot): AdmissionPolicy | undefined {
  const { policies, namespace, namespaceObject } = cluster;
  const labels = { ...namespaceObject?.metadata.labels, 'kubernetes.io/metadata.name': namespace };
  return policies?.find(({ spec }) =>
    meetsAll(requirementsOf(spec?.matchConstraints?.namespaceSelector ?? {}), labels),
  );
}

export function isInjectionOff(cluster: ClusterSnapshot): boolean {
  return cluster.policies !== undefined && !policyIn(cluster);
}

/** The chart writes them as CEL, which is JSON but for a `dyn()` around values. */
export function chartValuesOf(policy: AdmissionPolicy | undefined): ChartValues | undefined {
  const cel = policy?.spec?.variables?.find(({ name }) => name === 'chart')?.expression ?? '';
  try {
    const values: unknown = JSON.parse(cel.replace(/("(?:[^"\\]|\\.)*")|dyn\(|\)/g, '$1'));
    return isValid(ChartValues, values) ? values : undefined;
  } catch {
    return undefined;
  }
}

export function policyOutdated(cluster: ClusterSnapshot): Finding | undefined {
  const policy = policyIn(cluster);
  if (!policy || chartValuesOf(policy)) return undefined;
  return {
    severity: 'warning',
    code: 'PolicyOutdated',
    object: `MutatingAdmissionPolicy ${policy.metadata.name}`,
    problem: 'It is of another release than this command, which cannot tell what it will inject.',
    consequence:
      "An earlier policy fixes the sidecar's user, and ignores the annotations for its resources, ports and image, which mends use.",
    mend: { advice: 'Upgrade the chart or this command, whichever is older, before the other mends.' },
  };
}
