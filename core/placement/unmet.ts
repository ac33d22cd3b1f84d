import { nameSome, ZONE_LABEL } from '../names.js';
import type { Board } from './board.js';
import type { Finding } from './plan.js';
import type { Pool } from './pools.js';
import { canaryPercent, zoneOf, type Seat } from './seats.js';

type Check = [names: readonly string[], reason: string, message: (names: string) => string];

const pinUnmet = (pins: string): string =>
  `No pod with the labels of pin ${pins} is ready and has room for its shards.`;

/** The names that a message of `ConstraintsMet` gives for unmet pins. The status has them in no other form. */
export function unmetPinsIn(message: string): string[] {
  return new RegExp(pinUnmet('(.+?)(?: and \\d+ more)?')).exec(message)?.[1]?.split(', ') ?? [];
}

/** The pins and moves with a shard that is elsewhere, and is not merely waiting for its turn to move. */
function unmetPools(board: Board, kind: Pool['kind']): string[] {
  const unmet = new Set<string>();
  for (const [shard, [first]] of board.pools.named) {
    if (first?.kind !== kind) continue;
    const holders = board.holdersOf(shard);
    const isMet = holders.some(({ member }) => first.admits(member));
    if (isMet || board.takerAmong([first], shard)) continue;
    unmet.add(kind === 'move' ? `shard ${shard} to ${first.name}` : first.name);
  }
  return [...unmet];
}

function unevenZones(board: Board, receivers: readonly Seat[]): string[] {
  const { spec, newPods } = board.input;
  const isFree = board.isByLoad || spec.placement.sticky || spec.placement.strategy === 'Custom';
  if (isFree || newPods !== undefined || board.isOutOfBudget) return [];
  const counts = new Map(receivers.map(({ member, path }) => [zoneOf(member), path[0]?.cost ?? 0]));
  const spread = Math.max(...counts.values()) - Math.min(...counts.values());
  return spread > spec.rebalance.threshold ? [...counts].map(([zone, count]) => `${zone} has ${count}`) : [];
}

function zoneChecks(board: Board): Check[] {
  const receivers = board.receiversIn(board.pools.general);
  const zones = new Set(receivers.map(({ member }) => zoneOf(member)));
  return [
    [
      receivers.filter(({ member }) => zoneOf(member) === '').map(({ member }) => member.pod),
      'ZoneUnknown',
      (pods) => `The label ${ZONE_LABEL} is missing from ${pods}. Such pods count as one zone.`,
    ],
    [
      zones.size === 1 && !zones.has('') ? [...zones] : [],
      'SingleZone',
      (zone) => `Every pod that can take shards is in the zone ${zone}.`,
    ],
    [
      unevenZones(board, receivers),
      'ZonesUneven',
      (counts) => `Other constraints keep the zones from holding as many shards each: ${counts}.`,
    ],
  ];
}

/** What the spec asks for and no further plan can bring about, with the pods that there are. */
export function unmetConstraints(board: Board): Finding[] {
  const { pools, seats, input } = board;
  const { spec, newPods, bookings } = input;
  const cap = spec.placement.maxShardsPerPod ?? Infinity;
  const podsThat = (isSo: (seat: Seat) => boolean): string[] =>
    seats.filter(isSo).map(({ member }) => member.pod);
  const general = board.receiversIn(pools.general);
  const isGeneralFull = !general.some((seat) => board.isOpen(seat));

  let isAnyUnplaced = false;
  for (let shard = 0; shard < spec.shards && !isAnyUnplaced; shard++) {
    const isInPlay = board.leaversOf(shard).length > 0 || bookings.get(shard)?.waitUntilMs !== undefined;
    isAnyUnplaced =
      !isInPlay && board.holdersOf(shard).length === 0 && pools.of(shard).includes(pools.general);
  }
  const holdsUnnamed = (seat: Seat): boolean =>
    seat.member.shards.some((shard) => !pools.named.has(shard) && board.holdersOf(shard).includes(seat));
  const isCanaryIgnored = spec.rollout?.canary && newPods !== undefined && canaryPercent(input) === undefined;

  const checks: Check[] = [
    [pools.faults, 'InvalidEntry', (faults) => `Passed over: ${faults}.`],
    [
      podsThat((seat) => (isAnyUnplaced ? general.includes(seat) : seat.count > cap && !board.isOutOfBudget)),
      'CapReached',
      (pods) => `The shards do not fit under maxShardsPerPod on ${pods}. Add pods, or raise it.`,
    ],
    [
      isGeneralFull
        ? podsThat((seat) => !pools.general.admits(seat.member) && (isAnyUnplaced || holdsUnnamed(seat)))
        : [],
      'DedicationUnmet',
      (pods) => `No pod but the dedicated ${pods} has room for the shards that are not pinned.`,
    ],
    [unmetPools(board, 'pin'), 'PinUnmet', pinUnmet],
    [
      unmetPools(board, 'move'),
      'MoveUnmet',
      (moves) => `The pod is missing, full or cannot receive shards: ${moves}. See shardset unmove.`,
    ],
    [
      podsThat(({ member, count }) => member.state === 'Drained' && member.role === 'shed' && count > 0),
      'DrainBlocked',
      (pods) => `No other pod can take the shards of ${pods}, so they stay.`,
    ],
    ...(spec.placement.spreadZones ? zoneChecks(board) : []),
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
