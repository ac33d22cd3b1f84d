import type { PlanState } from './plan-state.js';
import type { TournamentTree } from './tournament-tree.js';
import type { MemberPool } from './member-pools.js';
import type { MemberLoad } from './member-load.js';

export interface LoadShare {
  member: MemberLoad;
  /** Its movable shards that are heavy enough to be worth a move, heaviest first. */
  shards: number[];
  /** The load that no move can take off it: its largest shard, or the sum of those that this pool may not move. */
  floor: number;
  /** Its load if the pool's were spread evenly, with no member below its floor. */
  fair: number;
}

export const levelOf = ({ member }: LoadShare, change = 0): number =>
  (member.cost + change) / member.capacity;
const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

/** The level at which the members hold all their load, none of them less than its floor. */
function fairLevel(loadShares: readonly LoadShare[]): number {
  let load = sum(loadShares.map(({ member }) => member.cost));
  let capacity = sum(loadShares.map(({ member }) => member.capacity));
  const highestFirst = loadShares.toSorted(
    (a, b) => b.floor / b.member.capacity - a.floor / a.member.capacity,
  );
  for (const { floor, member } of highestFirst.slice(0, -1)) {
    if (floor / member.capacity <= load / capacity) break;
    load -= floor;
    capacity -= member.capacity;
  }
  return load / capacity;
}

function loadShareOf(state: PlanState, pool: MemberPool, member: MemberLoad): LoadShare {
  const shards = (member.movable.get(pool) ?? []).toSorted((a, b) => state.costOf(b) - state.costOf(a));
  const costs = shards.map((shard) => state.costOf(shard));
  const floor = Math.max(
    costs[0] ?? 0,
    member.incoming.largest,
    member.cost - member.incoming.cost - sum(costs),
  );
  return { member, shards, floor, fair: 0 };
}

/** The members that take part in evening out a pool's load. */
export function loadSharesIn(state: PlanState, pool: MemberPool, tolerance: number): LoadShare[] {
  const all = state.receiversIn(pool).map((member) => loadShareOf(state, pool, member));
  // A member that can take nothing would pull the fair level below what the others can reach.
  const overall = fairLevel(all);
  const loadShares = all.filter((each) => state.isOpen(each.member) || levelOf(each) >= overall);
  const level = fairLevel(loadShares);
  for (const loadShare of loadShares) {
    loadShare.fair = Math.max(loadShare.floor, level * loadShare.member.capacity);
    let negligible = (loadShare.fair * tolerance) / 4;
    // The lightest shards, which together hardly matter, are not worth a move.
    for (const shard of loadShare.shards.toReversed()) {
      negligible -= state.costOf(shard);
      if (negligible < 0) break;
      loadShare.shards.pop();
    }
  }
  return loadShares;
}

/** Load shares from the lowest rank up, kept current as shards move. */
export class Ranking {
  /** Indexed by the member's order. */
  private readonly byOrder: LoadShare[];
  private readonly tournament: TournamentTree;

  constructor(
    state: PlanState,
    private readonly loadShares: readonly LoadShare[],
    private readonly rankOf: (each: LoadShare) => number,
    private readonly isEligible: (member: MemberLoad) => boolean = () => true,
  ) {
    const byOrder = new Array<LoadShare>(state.members.length);
    this.byOrder = byOrder;
    for (const each of loadShares) byOrder[each.member.order] = each;
    const rank = ({ order }: MemberLoad): number => rankOf(byOrder[order] as LoadShare);
    this.tournament = state.tournament(
      loadShares.map(({ member }) => member),
      { isEligible, isBetter: (a, b) => (rank(a) - rank(b) || a.order - b.order) < 0, groupOf: () => 0 },
    );
  }

  get first(): LoadShare | undefined {
    const member = this.tournament.best;
    return member && this.byOrder[member.order];
  }

  sorted(): LoadShare[] {
    const { loadShares, isEligible, rankOf } = this;
    return loadShares.filter(({ member }) => isEligible(member)).sort((a, b) => rankOf(a) - rankOf(b));
  }

  /**
   * Tries each in order until an attempt succeeds. The first nearly always does, so the rest are sorted only if it
   * fails.
   */
  some(attempt: (each: LoadShare) => boolean): boolean {
    const { first } = this;
    if (!first || attempt(first)) return first !== undefined;
    return this.sorted().some((each) => each !== first && attempt(each));
  }
}
