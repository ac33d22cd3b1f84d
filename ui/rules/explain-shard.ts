import { secondsTime } from '../../core/kube/objects.js';
import { MemberPools, type MemberPool } from '../../core/placement/member-pools.js';
import { unmetPinsIn } from '../../core/placement/unmet.js';
import { holdersOf, type AssignedMember, type Assignments } from '../../core/resource/assignments.js';
import { shardsOf } from '../../core/resource/moves.js';
import { isLeaving, type Status } from '../../core/resource/status.js';
import { explainStart, unpackStarts } from '../../core/resource/transfers.js';
import { duration, waitOf, type WaitExplanation } from './explain-wait.js';
import { explainMove } from './set-view.js';
import { figure, printable } from './text.js';
import type { Reports } from './top.js';

const LATEST_DATE_MS = 8.64e15;

export interface ShardExplanation {
  shard: number;
  owner: { pod: string; address: string; state: string } | null;
  epoch: number | null;
  /** An epoch is the operator's wall clock at the grant, unless that clock has gone back. */
  since: string | null;
  releasing: boolean;
  /** The other pods that hold a shareable shard. */
  sharedWith: string[];
  /** The rule that says where it belongs. */
  placedBy: string;
  /** As its holders last reported it. Null if it is not measured, or not yet. */
  load: number | null;
  /** Null if it has never moved, or not within the status's log. */
  lastMove: { at: string; from: string; reason: string; explanation: string } | null;
  /** How the present grant began. Only a set with `handoff.transfer` has it, and not while the start is under way. */
  start?: { result: string; explanation: string };
  blockedBy: string | null;
  /** Only while the shard is to move, and its owner has said what for. */
  waitsFor?: WaitExplanation;
}

function ruleFor({ spec, status }: Assignments, pool: MemberPool | undefined): string {
  if (pool?.kind === 'move') return `a manual move to ${pool.name}`;
  if (pool?.kind === 'pin') return `pin ${pool.name}`;
  const { strategy, module, sticky, spreadZones, maxShardsPerPod, weights } = spec.placement;
  const isFallingBack = status?.conditions.some(
    (each) => each.type === 'StrategyWorks' && each.status === 'False',
  );
  const custom = isFallingBack ? 'LeastShards, as the module has failed' : `module ${module}`;
  return [
    strategy === 'Custom' ? custom : strategy,
    sticky && 'sticky',
    weights?.length && 'by pod weight',
    spreadZones && 'spread over zones',
    maxShardsPerPod && `at most ${maxShardsPerPod} for each pod`,
    spec.rollout?.canary && `${spec.rollout.canary.percent}% for a canary`,
  ]
    .filter(Boolean)
    .join(', ');
}

/** Why a shard that is not being released is not where the spec wants it. */
function constraintOn(
  { spec, status }: Assignments,
  shard: number,
  owner: AssignedMember,
  pool: MemberPool | undefined,
): string | null {
  const unmet = status?.conditions.find(
    (each) => each.type === 'ConstraintsMet' && each.status === 'False',
  )?.message;
  const isConcerned =
    owner.state === 'Drained' ||
    owner.grants.size > (spec.placement.maxShardsPerPod ?? Infinity) ||
    (pool?.kind === 'move' && pool.name !== owner.pod) ||
    (pool?.kind === 'pin' && unmetPinsIn(unmet ?? '').includes(pool.name));
  if (isConcerned && unmet) return unmet;
  const isPaused = status?.conditions.some(({ reason }) => reason === 'Paused');
  return isPaused ? `Balancing is paused, so shard ${shard} stays even if it is due to move.` : null;
}

/** The state NotReady would otherwise send the reader to a pod that Kubernetes shows as Ready. */
function databaseFaultFor({ conditions }: Status, { state }: AssignedMember): string | undefined {
  const fault = conditions.find(({ type, status }) => type === 'DatabaseConnected' && status === 'False');
  return state === 'NotReady' ? fault?.message : undefined;
}

const poolsBySpec = new WeakMap<Assignments['spec'], MemberPools>();

/** The pools are kept, since a pod is explained shard by shard. */
function poolOf({ spec }: Assignments, shard: number): MemberPool | undefined {
  const pools = poolsBySpec.get(spec) ?? new MemberPools(spec);
  poolsBySpec.set(spec, pools);
  return pools.of(shard)[0];
}

function waitSentences(pod: string, isPostponed: boolean, wait: WaitExplanation): string {
  const { waited, explanation, secondsLeft } = wait;
  return [
    isPostponed ? 'The move is postponed by long work.' : `${pod} has not let go yet.`,
    `It has waited ${waited}, now for ${explanation}.`,
    secondsLeft === null
      ? `${pod} keeps the shard meanwhile, with no deadline.`
      : `${pod} loses the shard within ${duration(secondsLeft)}.`,
  ].join(' ');
}

/** What keeps the shard with that holder, or without one. */
export function blockerOf(
  assignments: Assignments,
  shard: number,
  owner: AssignedMember | undefined,
  reports: Reports | undefined,
): string | null {
  const { spec, status } = assignments;
  if (!status) return 'No operator has written a status. Is it running, and does it serve this namespace?';
  if (!owner) return status.conditions.find(({ type }) => type === 'Ready')?.message ?? null;
  if (owner.state === 'Silent') {
    if (owner.stopSign)
      return `Kubernetes says that ${owner.pod} is not running. The shard moves within ${owner.leaseSeconds} s.`;
    const witnessesLost = status.conditions.find(({ reason }) => reason === 'WitnessesLost');
    if (witnessesLost) return witnessesLost.message;
    return spec.failover.policy === 'Lease'
      ? `${owner.pod} is not renewing its Lease. The shard moves once it has been silent for ${spec.failover.leaseSeconds} s.`
      : `${owner.pod} is not renewing its Lease. Under Confirmed, the shard stays until that pod is gone or has ended, or its node is off.`;
  }
  const source = assignments.members.find(({ id }) => id === assignments.transfers.get(shard));
  if (source && spec.handoff.transfer)
    return `${owner.pod} is waiting for the shard's state from ${source.pod}.`;
  const wait = waitOf(assignments, owner, shard, reports);
  if (wait) return waitSentences(owner.pod, assignments.postponed.has(shard), wait);
  const isReleasing = owner.releasing.has(shard);
  if (!isReleasing && !assignments.postponed.has(shard))
    return (
      databaseFaultFor(status, owner) ?? constraintOn(assignments, shard, owner, poolOf(assignments, shard))
    );
  const work = 'long work, such as a stream, a hold or a session';
  if (!isReleasing)
    return `The move is postponed by ${work}. ${owner.pod} serves the shard until that has ended, and cuts nothing.`;
  const { timeoutSeconds } = spec.handoff;
  const limit = isLeaving(owner.state)
    ? `It waits up to ${timeoutSeconds} s for its calls and its app, and serves the shard while it has ${work}.`
    : `It waits for its calls to end, and then up to ${timeoutSeconds} s for its app.`;
  return `${owner.pod} has not let go yet. ${limit}`;
}

export function explainShard(assignments: Assignments, shard: number, reports?: Reports): ShardExplanation {
  const load = reports?.loads[shard] ?? NaN;
  const owner = assignments.owners[shard];
  const epoch = owner?.grants.get(shard) ?? null;
  const releasing = owner?.releasing.has(shard) ?? false;
  const move = assignments.status?.moves?.find((each) => shardsOf(each).includes(shard));
  const waitsFor = owner && waitOf(assignments, owner, shard, reports);
  const result = unpackStarts(assignments.status?.starts).get(shard);
  return {
    shard,
    owner: owner ? { pod: owner.pod, address: owner.address, state: owner.state ?? 'Active' } : null,
    epoch,
    since: epoch === null || epoch > LATEST_DATE_MS ? null : secondsTime(epoch),
    releasing,
    sharedWith: holdersOf(assignments, shard)
      .slice(1)
      .map(({ pod }) => pod),
    placedBy: ruleFor(assignments, poolOf(assignments, shard)),
    load: Number.isNaN(load) ? null : load,
    lastMove: move
      ? { at: move.at, from: move.from, reason: move.reason, explanation: explainMove(move) }
      : null,
    ...(result !== undefined && { start: { result, explanation: explainStart(result) } }),
    blockedBy: blockerOf(assignments, shard, owner, reports),
    ...(waitsFor && { waitsFor }),
  };
}

export function explanationLines(explanation: ShardExplanation): string[] {
  const { shard, owner, epoch, since, sharedWith, placedBy, load, lastMove, start, blockedBy } = explanation;
  const release = explanation.releasing ? ', releasing it' : '';
  return [
    `Shard:       ${shard}`,
    `Owner:       ${owner ? `${owner.pod} at ${owner.address} (${owner.state}${release})` : 'nobody'}`,
    ...(owner ? [`Since:       ${since} (epoch ${epoch})`] : []),
    ...(sharedWith.length > 0 ? [`Shared with: ${sharedWith.join(', ')}`] : []),
    ...(load === null ? [] : [`Load:        ${figure(load)}`]),
    `Placed by:   ${placedBy}`,
    `Last move:   ${lastMove ? `${lastMove.at}, from ${lastMove.from}: ${lastMove.explanation}` : 'none on record'}`,
    ...(start ? [`Started:     ${start.explanation}`] : []),
    `Blocked by:  ${blockedBy ?? 'nothing'}`,
  ].map(printable);
}
