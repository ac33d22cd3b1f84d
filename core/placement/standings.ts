import type { Board } from './board.js';
import type { Contest } from './contest.js';
import type { Pool } from './pools.js';
import type { Seat } from './seats.js';

export interface Standing {
  seat: Seat;
  /** Its movable shards that are heavy enough to be worth a move, heaviest first. */
  shards: number[];
  /** The load that no move can take off it: its dearest shard, or all that this pool has no say in. */
  floor: number;
  /** Its load if the pool's were poured level over the floors. */
  fair: number;
}

export const levelOf = ({ seat }: Standing, change = 0): number => (seat.cost + change) / seat.capacity;
const sum = (values: readonly number[]): number => values.reduce((a, b) => a + b, 0);

/** The level at which the seats hold all their load, none of them less than its floor. */
function fairLevel(standings: readonly Standing[]): number {
  let load = sum(standings.map(({ seat }) => seat.cost));
  let capacity = sum(standings.map(({ seat }) => seat.capacity));
  const highestFirst = standings.toSorted((a, b) => b.floor / b.seat.capacity - a.floor / a.seat.capacity);
  for (const { floor, seat } of highestFirst.slice(0, -1)) {
    if (floor / seat.capacity <= load / capacity) break;
    load -= floor;
    capacity -= seat.capacity;
  }
  return load / capacity;
}

function standingOf(board: Board, pool: Pool, seat: Seat): Standing {
  const shards = (seat.movable.get(pool) ?? []).toSorted((a, b) => board.costOf(b) - board.costOf(a));
  const costs = shards.map((shard) => board.costOf(shard));
  const floor = Math.max(costs[0] ?? 0, seat.incoming.dearest, seat.cost - seat.incoming.cost - sum(costs));
  return { seat, shards, floor, fair: 0 };
}

/** The seats that take part in evening out a pool's load. */
export function standingsIn(board: Board, pool: Pool, tolerance: number): Standing[] {
  const all = board.receiversIn(pool).map((seat) => standingOf(board, pool, seat));
  // A seat that can take nothing would pull the fair level below what the others can reach.
  const overall = fairLevel(all);
  const standings = all.filter((each) => board.isOpen(each.seat) || levelOf(each) >= overall);
  const level = fairLevel(standings);
  for (const standing of standings) {
    standing.fair = Math.max(standing.floor, level * standing.seat.capacity);
    let dust = (standing.fair * tolerance) / 4;
    for (let last; (last = standing.shards.at(-1)) !== undefined && (dust -= board.costOf(last)) >= 0;)
      standing.shards.pop();
  }
  return standings;
}

/** Standings from the lowest rank up, kept current as shards move. */
export class Ranking {
  /** Indexed by the seat's order. */
  private readonly ofSeat: Standing[];
  private readonly contest: Contest;

  constructor(
    board: Board,
    private readonly standings: readonly Standing[],
    private readonly rankOf: (each: Standing) => number,
    private readonly isFit: (seat: Seat) => boolean = () => true,
  ) {
    const ofSeat = (this.ofSeat = new Array<Standing>(board.seats.length));
    for (const each of standings) ofSeat[each.seat.order] = each;
    const rank = ({ order }: Seat): number => rankOf(ofSeat[order] as Standing);
    this.contest = board.contest(
      standings.map(({ seat }) => seat),
      { isFit, beats: (a, b) => (rank(a) - rank(b) || a.order - b.order) < 0, leagueOf: () => 0 },
    );
  }

  get first(): Standing | undefined {
    const seat = this.contest.best;
    return seat && this.ofSeat[seat.order];
  }

  sorted(): Standing[] {
    const { standings, isFit, rankOf } = this;
    return standings.filter(({ seat }) => isFit(seat)).sort((a, b) => rankOf(a) - rankOf(b));
  }

  /** Tries each until one does. The first nearly always does, so the rest are sorted only if it does not. */
  some(attempt: (each: Standing) => boolean): boolean {
    const { first } = this;
    if (!first || attempt(first)) return first !== undefined;
    return this.sorted().some((each) => each !== first && attempt(each));
  }
}
