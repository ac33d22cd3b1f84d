// The commands that rest on what the members say in their Leases.
import { refKey } from '../../core/kube/names.js';
import { readSetLeases } from '../../kube/set-leases.js';
import { snapshotOf } from '../../ui/checked-set.js';
import { explainPod, podLines } from '../../ui/rules/explain-pod.js';
import { printable } from '../../ui/rules/text.js';
import { printableJson, topLines } from '../../ui/rules/top-text.js';
import { topOf } from '../../ui/rules/top.js';
import { ChosenSet, type SetFlags } from '../common/chosen-set.js';

const LISTED_SHARDS = 10;

export function showTop(flags: SetFlags): Promise<void> {
  return ChosenSet.use(flags, async (set) => {
    const { assignments } = set;
    const top = topOf(assignments, await set.readReports());
    const shards = top.shards.slice(0, LISTED_SHARDS);
    const keys = top.keys.map((each) => ({ ...each, key: each.key ?? null }));
    const text = set.isJson
      ? printableJson({ ...top, keys, shards }, 2)
      : topLines(refKey(set.ref), assignments.spec, { ...top, shards }).join('\n');
    process.stdout.write(`${text}\n`);
  });
}

export function showPod(name: string, flags: SetFlags): Promise<void> {
  return ChosenSet.use(flags, async (set) => {
    set.checkPod(name);
    const leases = await readSetLeases(set.client, set.ref);
    const { assignments, operator, reports } = snapshotOf(set.assignments, leases);
    if (operator.state !== 'Running') process.stderr.write(`warning: ${printable(operator.message)}\n`);
    if (!reports) process.stderr.write('warning: the waits are unknown too\n');
    // A pod whose sidecar has started again is listed twice for a while. Its shards are with the earlier member.
    const [explanation] = assignments.members
      .filter(({ pod }) => pod === name)
      .sort((a, b) => b.grants.size - a.grants.size)
      .map((member) => explainPod(assignments, member, reports));
    if (explanation) set.print(explanation, podLines(explanation));
  });
}
