import { ZONE_LABEL } from '../kube/names.js';
import type { Labels } from '../kube/objects.js';
import type { Spec } from '../resource/spec.js';
import type { PlanInput, PlanMember } from './plan.js';
import { hasLabels, type MemberPool } from './member-pools.js';

/** A share of 0 would divide by zero. */
const LEAST_SHARE = 1e-9;

/** A revision, a zone or one member. It should hold its `share` of what it and its siblings hold. */
export interface Group {
  share: number;
  /** The cost of its shards, once all that is planned has happened. */
  cost: number;
  /** Breaks ties. */
  order: number;
}

/** A member, as a plan in the making sees it. */
export interface MemberLoad extends Group {
  info: PlanMember;
  /** The groups that it is in, from the widest to itself. */
  path: Group[];
  /** `[this member]`. All its unshared shards use this one array as their list of holders. */
  alone: MemberLoad[];
  /** Its share of the whole set, with those of its groups multiplied out. */
  capacity: number;
  /** A member takes a shard only if none of a lower rank can. */
  rank: number;
  /** Shards that it keeps or is due to get, and shards that it is letting go. Both count against the cap. */
  count: number;
  releasing: number;
  /** The shards that it owns now and that balancing may take, by the pool that they are balanced in. Busy ones come first. */
  movable: Map<MemberPool, number[]>;
  /** The cost of the shards that are on their way to it, and of the largest of them. */
  incoming: { cost: number; largest: number };
}

export function dropMovable({ movable }: MemberLoad, isDropped: (shard: number) => boolean): void {
  for (const [pool, shards] of movable) {
    const rest = shards.filter((shard) => !isDropped(shard));
    movable.set(pool, rest);
  }
}

export function zoneOf({ labels }: PlanMember): string {
  return labels[ZONE_LABEL] ?? '';
}

export function weightOf(labels: Labels, { placement }: Spec): number {
  return placement.weights?.find(({ podLabels }) => hasLabels(labels, podLabels))?.weight ?? 1;
}

/** The newest revision's share, while it is a canary. */
export function canaryPercent({ spec, newPods, isNewestStable }: PlanInput): number | undefined {
  const canary = spec.rollout?.canary;
  if (!canary || newPods === undefined) return undefined;
  if (isNewestStable) return 100;
  return newPods <= canary.maxPods ? canary.percent : undefined;
}

function spreadCapacity(members: readonly MemberLoad[], general: MemberPool): void {
  const siblings = new Map<Group | undefined, Set<Group>>();
  for (const { path, info } of members) {
    if (info.role !== 'receive' || !general.admits(info)) continue;
    path.forEach((group, tier) =>
      siblings.set(path[tier - 1], (siblings.get(path[tier - 1]) ?? new Set()).add(group)),
    );
  }
  const totals = new Map(
    [...siblings].map(([parent, groups]) => [parent, [...groups].reduce((sum, { share }) => sum + share, 0)]),
  );
  for (const member of members)
    member.path.forEach(
      ({ share }, tier) => (member.capacity *= share / (totals.get(member.path[tier - 1]) ?? 1)),
    );
}

/** Members with no load yet, and with the shares that weights, zones and a rollout give them. */
export function memberLoadsFor(input: PlanInput, general: MemberPool): MemberLoad[] {
  const { spec, members: infos, newPods } = input;
  const canary = canaryPercent(input);
  const isRolling = newPods !== undefined && canary === undefined;
  const overload = isRolling ? spec.rollout?.maxOverloadPercent : undefined;
  const groups = new Map<string, Group>();
  const groupNamed = (name: string, share: number): Group => {
    const group = groups.get(name) ?? { share: Math.max(share, LEAST_SHARE), cost: 0, order: groups.size };
    groups.set(name, group);
    return group;
  };

  const members = infos.map((info, order): MemberLoad => {
    const isNew = info.newestRevision;
    const path: Group[] = [];
    if (canary !== undefined) path.push(groupNamed(`${isNew}`, isNew ? canary : 100 - canary));
    // In a rollout, a zone's last old pod would be left with the whole zone's share.
    if (spec.placement.spreadZones && !isRolling)
      path.push(groupNamed(`${path[0]?.order} ${zoneOf(info)}`, 1));
    const isPassedOver = !isNew && overload === undefined && canary === undefined;
    const member: MemberLoad = {
      info,
      order,
      path,
      alone: [],
      share: weightOf(info.labels, spec) * (100 + (isNew ? (overload ?? 0) : 0)),
      capacity: 1,
      rank: 2 * Number(info.state === 'Cordoned') + Number(isPassedOver),
      cost: 0,
      count: 0,
      releasing: info.releasing.length,
      movable: new Map(),
      incoming: { cost: 0, largest: 0 },
    };
    path.push(member);
    member.alone.push(member);
    return member;
  });
  spreadCapacity(members, general);
  return members;
}

/** The widest groups that two members do not share. */
export function firstDistinctGroups(a: MemberLoad, b: MemberLoad): [Group, Group] {
  const tier = a.path.findIndex((group, index) => group !== b.path[index]);
  return [a.path[tier] ?? a, b.path[tier] ?? b];
}

/** Negative if `a` would be the emptier with `shift` more on each, and 0 for a tie. */
function compareGroups(a: Group, b: Group, shift: number): number {
  return (a.cost + shift) * b.share - (b.cost + shift) * a.share;
}

/** Whether `a` is emptier, or with a `sign` of -1 fuller. The earlier wins a tie. */
export function isAhead(a: MemberLoad, b: MemberLoad, shift: number, sign: 1 | -1): boolean {
  if (a.path.length === 1) return (sign * compareGroups(a, b, shift) || a.order - b.order) < 0;
  const [ofA, ofB] = firstDistinctGroups(a, b);
  return (sign * compareGroups(ofA, ofB, shift) || ofA.order - ofB.order) < 0;
}
