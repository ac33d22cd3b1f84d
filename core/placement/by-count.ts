import type { Board } from './board.js';
import type { Pool } from './pools.js';
import { isAhead, partingOf, type Group, type Seat } from './seats.js';

/** All the seats, and then those of each group: zones can be even while the pods in one are not. */
function circlesOf(seats: readonly Seat[]): (readonly Seat[])[] {
  const circles = new Map<Group, Seat[]>();
  for (const seat of seats)
    for (const group of seat.path.slice(0, -1)) circles.set(group, [...(circles.get(group) ?? []), seat]);
  return [seats, ...circles.values()];
}

function bestOf(
  seats: readonly Seat[],
  isFit: (seat: Seat) => boolean,
  shift: number,
  sign: 1 | -1,
): Seat | undefined {
  let best: Seat | undefined;
  for (const seat of seats) if (isFit(seat) && (!best || isAhead(seat, best, shift, sign))) best = seat;
  return best;
}

/** Each move lowers the sum of cost² / share, widest groups first. So balancing always comes to rest. */
function moveOne(board: Board, pool: Pool, circle: readonly Seat[]): boolean {
  const { spec, random } = board.input;
  const half = spec.rebalance.threshold / 2;
  const giver = bestOf(circle, ({ movable }) => Boolean(movable.get(pool)?.length), -half, -1);
  const taker = bestOf(circle, (seat) => board.isOpen(seat), half, 1);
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
    circlesOf(board.receiversIn(pool)).map((circle) => ({ pool, circle })),
  );
  while (circles.some(({ pool, circle }) => moveOne(board, pool, circle)));
}
