import { TEMPLATE_HASH_LABEL } from '../core/operator/revisions.js';
import type { Assignments } from '../core/resource/assignments.js';
import type { MemberState } from '../core/resource/status.js';
import type { DevPod } from './pod.js';

/** For a pod that is Ready, these only mean that the operator has yet to hear of it. */
const JOINING: readonly (MemberState | undefined)[] = ['NotReady', 'AppDown', 'Silent'];

/** What must still happen before the set is at rest on these pods. A postponed move is not waited for, since it has no deadline. */
export function awaitedForRest(pods: readonly DevPod[], set: Assignments | undefined): string | undefined {
  const leaving = pods.find(({ ending }) => ending);
  if (leaving) return `${leaving.name} to finish its work and stop`;
  const awake = pods.filter(({ frozen }) => !frozen);
  const unready = awake.find(({ ready }) => !ready);
  if (unready) return unready.awaited;
  if (!set?.status) return 'the ShardSet to have a status';

  const { members, status } = set;
  const absent = awake.find(
    ({ name }) => !members.some(({ pod, state }) => pod === name && !JOINING.includes(state)),
  );
  if (absent) return `${absent.name} to join the set`;
  const gone = members.find(({ pod, grants }) => grants.size > 0 && !awake.some(({ name }) => name === pod));
  if (gone) return `the shards of ${gone.pod} to move`;
  if (status.counts.unassigned > 0) return 'every shard to be owned';

  const { reason } = status.conditions.find(({ type }) => type === 'Balanced') ?? {};
  const revisions = new Set(pods.map(({ object }) => object.metadata.labels?.[TEMPLATE_HASH_LABEL]));
  if (reason === 'RevisionsMixed' && revisions.size === 1) return 'the operator to see the rollout end';
  if (status.counts.moving > 0 || reason === 'Rebalancing')
    return 'the shards to be balanced, at the pace that spec.rebalance allows';
  return undefined;
}
