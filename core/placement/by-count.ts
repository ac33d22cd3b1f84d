import { append } from '../data/groups.js';
import type { PlanState } from './plan-state.js';
import type { TournamentTree } from './tournament-tree.js';
import type { MemberPool } from './member-pools.js';
import { isAhead, firstDistinctGroups, type Group, type MemberLoad } from './member-load.js';

/** All the members, and then those of each group: zones can be even while the pods in one are not. */
function subsetsOf(members: readonly MemberLoad[]): (readonly MemberLoad[])[] {
  const balanceGroups = new Map<Group, MemberLoad[]>();
  for (const member of members)
    for (const group of member.path.slice(0, -1)) append(balanceGroups, group, member);
  return [members, ...balanceGroups.values()];
}

interface BalanceGroup {
  pool: MemberPool;
  sources: TournamentTree;
  targets: TournamentTree;
}

function balanceGroupOf(state: PlanState, pool: MemberPool, members: readonly MemberLoad[]): BalanceGroup {
  const half = state.input.spec.rebalance.threshold / 2;
  const tournament = (isEligible: (member: MemberLoad) => boolean, sign: 1 | -1): TournamentTree =>
    state.tournament(members, {
      isEligible,
      isBetter: (a, b) => isAhead(a, b, sign * half, sign),
      groupOf: ({ path }) => path.at(-2),
    });
  return {
    pool,
    sources: tournament(({ movable }) => Boolean(movable.get(pool)?.length), -1),
    targets: tournament((member) => state.isOpen(member), 1),
  };
}

/** Each move lowers the sum of cost² / share, widest groups first. So balancing always comes to rest. */
function moveOne(state: PlanState, { pool, sources, targets }: BalanceGroup): boolean {
  const { spec, random } = state.input;
  const half = spec.rebalance.threshold / 2;
  const [source, target] = [sources.best, targets.best];
  if (!source || !target) return false;
  const [from, to] = firstDistinctGroups(source, target);
  if ((to.cost + half) * from.share >= (from.cost - half) * to.share) return false;

  const shards = source.movable.get(pool) ?? [];
  const drawn =
    spec.placement.strategy === 'Random' ? Math.floor(random() * shards.length) : shards.length - 1;
  const last = state.isBusy(shards[drawn] ?? 0) ? shards.length - 1 : drawn;
  const index = state.isNewTo(target, shards[last] ?? 0)
    ? last
    : shards.findIndex((shard) => state.isNewTo(target, shard));
  const shard = shards[index];
  if (shard === undefined || !state.spend()) return false;
  shards.splice(index, 1);
  state.move(shard, source, target, 'rebalance');
  return true;
}

/** The fullest give to the emptiest, which reaches the threshold in the fewest moves. */
export function balanceByCount(state: PlanState): void {
  const balanceGroups = state.pools.balanced.flatMap((pool) =>
    subsetsOf(state.receiversIn(pool)).map((members) => balanceGroupOf(state, pool, members)),
  );
  let hasMoved = true;
  while (hasMoved) hasMoved = balanceGroups.some((balanceGroup) => moveOne(state, balanceGroup));
}
