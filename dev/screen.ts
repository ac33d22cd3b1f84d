import { viewOf } from '../ui/rules/set-view.js';
import { headline, letterOf, mapLines, printable, tableLines, TEXT_MAP_CELLS } from '../ui/rules/text.js';
import { refKey } from '../core/kube/names.js';
import { readAssignments } from '../core/resource/assignments.js';
import type { CheckedStatus } from '../ui/rules/checked-status.js';
import type { DevCluster } from './cluster.js';

/** A pod keeps its letter for life, and is listed before it joins. */
export function renderCluster(
  { set, deployment, hasDoors, options: { manifest } }: DevCluster,
  checked: CheckedStatus | undefined,
  colour: boolean,
): string[] {
  const assignments = checked?.assignments ?? set?.current ?? readAssignments(manifest);
  const view = {
    ...viewOf(refKey(manifest.metadata), assignments, TEXT_MAP_CELLS),
    operator: checked?.operator,
  };
  const pods = [...(deployment?.slots ?? [])].sort(([a], [b]) => a - b);
  const slots = view.members.map((member) => pods.find(([, pod]) => pod?.name === member.pod)?.[0]);
  const rows = pods.flatMap(([slot, pod]) => {
    if (!pod) return [];
    const member = view.members.find((each) => each.pod === pod.name);
    const { count = 0, revision = '', state = '-' } = member ?? {};
    const shownState = pod.frozen ? `${state}, frozen` : state;
    const urls = hasDoors ? [pod.url, pod.ingressUrl] : [pod.url];
    return [[letterOf(slot, false, colour), pod.name, `${count}`, revision, shownState, ...urls]];
  });
  return [
    headline(view),
    '',
    ...mapLines(view, slots, colour),
    '',
    ...tableLines(['POD', 'SHARDS', 'REV', 'STATE', 'SIDECAR', ...(hasDoors ? ['FRONT DOOR'] : [])], rows),
    ...view.postponed.explanations,
    ...(view.operator?.message === undefined ? [] : [printable(view.operator.message)]),
  ];
}
