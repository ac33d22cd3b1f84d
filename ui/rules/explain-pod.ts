import { append } from '../../core/data/groups.js';
import type { AssignedMember, Assignments } from '../../core/resource/assignments.js';
import { ascending, formatRanges } from '../../core/resource/ranges.js';
import { isLeaving, MEMBER_STATES } from '../../core/resource/status.js';
import { blockerOf } from './explain-shard.js';
import { waitOf, type WaitExplanation } from './explain-wait.js';
import { shortened } from './set-view.js';
import { printable } from './text.js';
import type { Reports } from './top.js';

const MAX_LISTED_BLOCKERS = 10;

export interface PodExplanation {
  pod: string;
  state: string;
  /** As ranges, here and below. */
  shards: string;
  summary: string;
  /** What keeps each shard that is to move. The longest wait is first. */
  blockers: { shards: string; blockedBy: string; waitsFor?: WaitExplanation }[];
  /** The shards that it has let go, and whose next owner has yet to fetch their state or idempotency records. */
  offered: string;
}

function summaryOf(
  { grants }: AssignedMember,
  isOnItsWayOut: boolean,
  blocked: number,
  offered: number,
): string {
  const shards = (count: number): string => `${count} ${count === 1 ? 'shard' : 'shards'}`;
  if (!isOnItsWayOut)
    return `It is not leaving${blocked > 0 ? `, but ${shards(blocked)} cannot move yet` : ''}.`;
  if (grants.size > 0) return `It is leaving, and still has ${shards(grants.size)}.`;
  if (offered > 0)
    return `It has let go of every shard, and waits for the next owners to fetch what it has of ${shards(offered)}.`;
  return "It has let go of every shard. What may still keep it is a run's range, the front door's drain, a call with no key, or the app's own exit.";
}

export function explainPod(
  assignments: Assignments,
  member: AssignedMember,
  reports?: Reports,
): PodExplanation {
  const { pod, grants, releasing } = member;
  const isDraining = reports?.members.get(member.id)?.lease.state === 'Draining';
  const state = member.state ?? (isDraining ? 'Draining' : undefined);
  const isDue = (shard: number): boolean =>
    isLeaving(state) || state === 'Silent' || releasing.has(shard) || assignments.postponed.has(shard);
  const byBlocker = new Map<string, number[]>();
  for (const shard of ascending(grants.keys()).filter(isDue)) {
    const blocker = blockerOf(assignments, shard, member, reports);
    if (blocker !== null) append(byBlocker, blocker, shard);
  }
  const ageOf = ({ waitsFor }: { waitsFor?: WaitExplanation }): number => waitsFor?.oldest?.seconds ?? -1;
  const blockers = Array.from(byBlocker, ([blockedBy, shards]) => ({
    shards: formatRanges(shards),
    blockedBy,
    waitsFor: waitOf(assignments, member, shards[0] ?? 0, reports),
  })).sort((a, b) => ageOf(b) - ageOf(a));
  const offered = [...assignments.transfers].flatMap(([shard, id]) => (id === member.id ? shard : []));
  const blocked = [...byBlocker.values()].flat().length;
  return {
    pod,
    state: state ?? 'Active',
    shards: formatRanges(grants.keys()),
    summary: summaryOf(member, isLeaving(state), blocked, offered.length),
    blockers,
    offered: formatRanges(offered),
  };
}

export function podLines({ pod, state, shards, summary, blockers }: PodExplanation): string[] {
  const meaning = (MEMBER_STATES as Record<string, string | undefined>)[state];
  const more = blockers.length - MAX_LISTED_BLOCKERS;
  return [
    `Pod:         ${pod} (${state}${meaning ? `: ${meaning}` : ''})`,
    `Shards:      ${shortened(shards) || 'none'}`,
    '',
    summary,
    ...blockers
      .slice(0, MAX_LISTED_BLOCKERS)
      .map(
        (each) =>
          `${/\D/.test(each.shards) ? 'Shards' : 'Shard'} ${shortened(each.shards)}: ${each.blockedBy}`,
      ),
    ...(more > 0 ? [`And ${more} more, which -o json lists.`] : []),
  ].map(printable);
}
