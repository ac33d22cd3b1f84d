import { nameSome, ZONE_LABEL } from '../kube/names.js';
import type { PlanState } from './plan-state.js';
import type { PlanNote } from './plan.js';
import type { MemberPool } from './member-pools.js';
import { canaryPercent, zoneOf, type MemberLoad } from './member-load.js';

type Check = [names: readonly string[], reason: string, message: (names: string) => string];

const pinUnmet = (pins: string): string =>
  `No pod with the labels of pin ${pins} is ready and has room for its shards.`;

/** The names that a message of `ConstraintsMet` gives for unmet pins. The status has them in no other form. */
export function unmetPinsIn(message: string): string[] {
  return new RegExp(pinUnmet('(.+?)(?: and \\d+ more)?')).exec(message)?.[1]?.split(', ') ?? [];
}

/** The pins and moves with a shard that is elsewhere, and is not merely waiting for its turn to move. */
function unmetPools(state: PlanState, kind: MemberPool['kind']): string[] {
  const unmet = new Set<string>();
  for (const [shard, [first]] of state.pools.named) {
    if (first?.kind !== kind) continue;
    const holders = state.holdersOf(shard);
    const isMet = holders.some(({ info }) => first.admits(info));
    if (isMet || state.targetAmong([first], shard)) continue;
    unmet.add(kind === 'move' ? `shard ${shard} to ${first.name}` : first.name);
  }
  return [...unmet];
}

function unevenZones(state: PlanState, receivers: readonly MemberLoad[]): string[] {
  const { spec, newPods } = state.input;
  const isFree = state.isByLoad || spec.placement.sticky || spec.placement.strategy === 'Custom';
  if (isFree || newPods !== undefined || state.isOutOfBudget) return [];
  const counts = new Map(receivers.map(({ info, path }) => [zoneOf(info), path[0]?.cost ?? 0]));
  const spread = Math.max(...counts.values()) - Math.min(...counts.values());
  return spread > spec.rebalance.threshold ? [...counts].map(([zone, count]) => `${zone} has ${count}`) : [];
}

function zoneChecks(state: PlanState): Check[] {
  const receivers = state.receiversIn(state.pools.general);
  const zones = new Set(receivers.map(({ info }) => zoneOf(info)));
  return [
    [
      receivers.filter(({ info }) => zoneOf(info) === '').map(({ info }) => info.pod),
      'ZoneUnknown',
      (pods) => `The label ${ZONE_LABEL} is missing from ${pods}. Such pods count as one zone.`,
    ],
    [
      zones.size === 1 && !zones.has('') ? [...zones] : [],
      'SingleZone',
      (zone) => `Every pod that can take shards is in the zone ${zone}.`,
    ],
    [
      unevenZones(state, receivers),
      'ZonesUneven',
      (counts) => `Other constraints keep the zones from holding as many shards each: ${counts}.`,
    ],
  ];
}

/** What the spec asks for and no further plan can bring about, with the pods that there are. */
export function unmetConstraints(state: PlanState): PlanNote[] {
  const { pools, members, input } = state;
  const { spec, newPods, pendingMoves } = input;
  const cap = spec.placement.maxShardsPerPod ?? Infinity;
  const podsThat = (isSo: (member: MemberLoad) => boolean): string[] =>
    members.filter(isSo).map(({ info }) => info.pod);
  const general = state.receiversIn(pools.general);
  const isGeneralFull = !general.some((member) => state.isOpen(member));

  let isAnyUnplaced = false;
  for (let shard = 0; shard < spec.shards && !isAnyUnplaced; shard++) {
    const isInPlay =
      state.releasersOf(shard).length > 0 || pendingMoves.get(shard)?.waitUntilMs !== undefined;
    isAnyUnplaced =
      !isInPlay && state.holdersOf(shard).length === 0 && pools.of(shard).includes(pools.general);
  }
  const holdsUnnamed = (member: MemberLoad): boolean =>
    member.info.shards.some((shard) => !pools.named.has(shard) && state.holdersOf(shard).includes(member));
  const isCanaryIgnored = spec.rollout?.canary && newPods !== undefined && canaryPercent(input) === undefined;

  const checks: Check[] = [
    [pools.faults, 'InvalidEntry', (faults) => `Passed over: ${faults}.`],
    [
      podsThat((member) =>
        isAnyUnplaced ? general.includes(member) : member.count > cap && !state.isOutOfBudget,
      ),
      'CapReached',
      (pods) => `The shards do not fit under maxShardsPerPod on ${pods}. Add pods, or raise it.`,
    ],
    [
      isGeneralFull
        ? podsThat((member) => !pools.general.admits(member.info) && (isAnyUnplaced || holdsUnnamed(member)))
        : [],
      'DedicationUnmet',
      (pods) => `No pod but the dedicated ${pods} has room for the shards that are not pinned.`,
    ],
    [unmetPools(state, 'pin'), 'PinUnmet', pinUnmet],
    [
      unmetPools(state, 'move'),
      'MoveUnmet',
      (moves) => `The pod is missing, full or cannot receive shards: ${moves}. See shardset unmove.`,
    ],
    [
      podsThat(({ info, count }) => info.state === 'Drained' && info.role === 'shed' && count > 0),
      'DrainBlocked',
      (pods) => `No other pod can take the shards of ${pods}, so they stay.`,
    ],
    ...(spec.placement.spreadZones ? zoneChecks(state) : []),
    [
      isCanaryIgnored ? [`${spec.rollout?.canary?.maxPods}`] : [],
      'CanaryExceeded',
      (most) => `The newest revision has more pods than canary.maxPods (${most}), so its share is not held.`,
    ],
  ];
  return checks
    .filter(([names]) => names.length > 0)
    .map(([names, reason, message]) => ({ reason, message: message(nameSome(names)) }));
}
