import { secondsTime } from '../objects.js';
import type { AssignedMember, Assignments } from '../resource/assignments.js';
import { shardsOf } from '../resource/moves.js';
import { explainMove } from './set-view.js';
import { printable } from './text.js';

const LATEST_DATE_MS = 8.64e15;

export interface ShardStory {
  shard: number;
  owner: { pod: string; address: string; state: string } | null;
  epoch: number | null;
  /** An epoch is the operator's wall clock at the grant, unless that clock has gone back. */
  since: string | null;
  releasing: boolean;
  /** Null if it has never moved, or not within the status's log. */
  lastMove: { at: string; from: string; reason: string; explanation: string } | null;
  blockedBy: string | null;
}

function blockerOf(
  { spec, status }: Assignments,
  owner: AssignedMember | undefined,
  releasing: boolean,
): string | null {
  if (!status) return 'No operator has written a status. Is it running, and does it serve this namespace?';
  if (!owner) return status.conditions.find(({ type }) => type === 'Ready')?.message ?? null;
  if (owner.state === 'Silent') {
    const witnessesLost = status.conditions.find(({ reason }) => reason === 'WitnessesLost');
    if (witnessesLost) return witnessesLost.message;
    return spec.failover.policy === 'Lease'
      ? `${owner.pod} is not renewing its Lease. The shard moves once it has been silent for ${spec.failover.leaseSeconds} s.`
      : `${owner.pod} is not renewing its Lease. Under Confirmed, the shard stays until that pod is gone or has ended.`;
  }
  if (!releasing) return null;
  return `${owner.pod} has not let go yet. It waits up to ${spec.handoff.timeoutSeconds} s for its calls and its app.`;
}

export function storyOf(assignments: Assignments, shard: number): ShardStory {
  const owner = assignments.owners[shard];
  const epoch = owner?.grants.get(shard) ?? null;
  const releasing = owner?.releasing.has(shard) ?? false;
  const move = assignments.status?.moves?.find((each) => shardsOf(each).includes(shard));
  return {
    shard,
    owner: owner ? { pod: owner.pod, address: owner.address, state: owner.state ?? 'Active' } : null,
    epoch,
    since: epoch === null || epoch > LATEST_DATE_MS ? null : secondsTime(epoch),
    releasing,
    lastMove: move
      ? { at: move.at, from: move.from, reason: move.reason, explanation: explainMove(move) }
      : null,
    blockedBy: blockerOf(assignments, owner, releasing),
  };
}

export function storyLines({
  shard,
  owner,
  epoch,
  since,
  releasing,
  lastMove,
  blockedBy,
}: ShardStory): string[] {
  return [
    `Shard:       ${shard}`,
    `Owner:       ${owner ? `${owner.pod} at ${owner.address} (${owner.state}${releasing ? ', releasing it' : ''})` : 'nobody'}`,
    ...(owner ? [`Since:       ${since} (epoch ${epoch})`] : []),
    `Last move:   ${lastMove ? `${lastMove.at}, from ${lastMove.from}: ${lastMove.explanation}` : 'none on record'}`,
    `Blocked by:  ${blockedBy ?? 'nothing'}`,
  ].map(printable);
}
