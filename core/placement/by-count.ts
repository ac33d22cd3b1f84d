import { append, type Board } from './board.js';
import type { Contest } from './contest.js';
import type { Pool } from './pools.js';
import { isAhead, partingOf, type Group, type Seat } from './seats.js';

/** All the seats, and then those of each group: zones can be even while the pods in one are not. */
function circlesOf(seats: readonly Seat[]): (readonly Seat[])[] {
  const circles = new Map<Group, Seat[]>();
  for (const seat of seats) for (const group of seat.path.slice(0, -1)) append(circles, group, seat);
  return [seats, ...circles.values()];
}

interface Circle {
  pool: Pool;
  givers: Contest;
  takers: Contest;
}

function circleOf(board: Board, pool: Pool, seats: readonly Seat[]): Circle {
  const half = board.input.spec.rebalance.threshold / 2;
  const contest = (isFit: (seat: Seat) => boolean, sign: 1 | -1): Contest =>
    board.contest(seats, {
      isFit,
      beats: (a, b) => isAhead(a, b, sign * half, sign),
      leagueOf: ({ path }) => path.at(-2),
    });
  return {
    pool,
    givers: contest(({ movable }) => Boolean(movable.get(pool)?.length), -1),
    takers: contest((seat) => board.isOpen(seat), 1),
  };
}

/** Each move lowers the sum of cost² / share, widest groups first. So balancing always comes to rest. */
function moveOne(board: Board, { pool, givers, takers }: Circle): boolean {
  const { spec, random } = board.input;
  const half = spec.rebalance.threshold / 2;
  const [giver, taker] = [givers.best, takers.best];
  if (!giver || !taker) return false;
  const [from, to] = partingOf(giver, taker);
  if ((to.cost + half) * from.share >= (from.cost - half) * to.share) return false;

  const shards = giver.movable.get(pool) ?? [];
  const last =
    spec.placement.strategy === 'Random' ? Math.floor(random() * shards.length) : shards.length - 1;
  const index = board.isNewTo(taker, shards[last] ?? 0)
    ? last
    : shards.findIndex((shard) => board.isNewTo(taker, shard));
  const shard = shards[index];
  if (shard === undefined || !board.spend()) return false;
  shards.splice(index, 1);
  board.move(shard, giver, taker, 'rebalance');
  return true;
}

/** The fullest give to the emptiest, which reaches the threshold in the fewest moves. */
export function balanceByCount(board: Board): void {
  const circles = board.pools.balanced.flatMap((pool) =>
    circlesOf(board.receiversIn(pool)).map((seats) => circleOf(board, pool, seats)),
  );
  while (circles.some((circle) => moveOne(board, circle)));
}
