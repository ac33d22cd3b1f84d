import type { MoveReason } from '../resource/moves.js';
import type { Board } from './board.js';
import type { Choices } from './pools.js';
import type { Seat } from './seats.js';

/** One holder meets a manual move, so the other holders of a shared shard go by its other choices. */
function choicesFor(board: Board, seat: Seat, shard: number): Choices {
  const choices = board.pools.of(shard);
  const [first] = choices;
  const isMetElsewhere =
    first?.kind === 'move' &&
    board.holdersOf(shard).some((other) => other !== seat && first.admits(other.member));
  return isMetElsewhere ? choices.slice(1) : choices;
}

/** Returns whether the shard has left. A shard that others serve too needs nobody to take it. */
function evict(board: Board, seat: Seat, shard: number, better: Choices, reason: MoveReason): boolean {
  const taker = board.takerAmong(better, shard);
  const isServedElsewhere = board
    .holdersOf(shard)
    .some(
      (other) =>
        other !== seat && other.member.role === 'receive' && better.some((pool) => pool.admits(other.member)),
    );
  if (!taker && !isServedElsewhere) return false;
  if ((reason === 'pin' || reason === 'cap') && !board.spend()) return false;
  if (taker) board.move(shard, seat, taker, reason);
  else board.release(seat, shard, { reason });
  return true;
}

function emptyOut(board: Board, seat: Seat): void {
  const reason = seat.member.state === 'NotReady' ? 'not_ready' : 'drain';
  for (const shard of seat.member.shards.toSorted((a, b) => board.costOf(b) - board.costOf(a)))
    evict(board, seat, shard, choicesFor(board, seat, shard), reason);
}

/** Moves each shard that a better pool can take, and lists the others as movable. */
function sortOut(board: Board, seat: Seat): void {
  const isGeneral = board.pools.general.admits(seat.member);
  for (const shard of seat.member.shards) {
    const choices = choicesFor(board, seat, shard);
    const index = choices.findIndex((pool) =>
      pool.kind === 'general' ? isGeneral : pool.admits(seat.member),
    );
    if (index !== 0) {
      const better = index < 0 ? choices : choices.slice(0, index);
      const isMoved = better[0]?.kind === 'move' && evict(board, seat, shard, better.slice(0, 1), 'move');
      if (isMoved || evict(board, seat, shard, better, 'pin')) continue;
    }
    const pool = choices[index];
    if (!pool || pool.kind === 'move' || board.holdersOf(shard).length > 1) continue;
    const movable = seat.movable.get(pool) ?? [];
    seat.movable.set(pool, movable);
    movable.push(shard);
  }
}

function trimToCap(board: Board, seat: Seat): void {
  const cap = board.input.spec.placement.maxShardsPerPod ?? Infinity;
  if (seat.count <= cap) return;
  const gone = new Set(board.releases.get(seat.member.id));
  const isNamed = (shard: number): number => Number(board.pools.named.has(shard));
  for (const shard of seat.member.shards.toSorted((a, b) => isNamed(a) - isNamed(b) || b - a)) {
    if (seat.count <= cap) break;
    if (!gone.has(shard) && evict(board, seat, shard, choicesFor(board, seat, shard), 'cap')) gone.add(shard);
  }
  for (const [pool, shards] of seat.movable)
    seat.movable.set(
      pool,
      shards.filter((shard) => !gone.has(shard)),
    );
}

/** The moves that pod states, maintenance and constraints call for. None leaves a shard with nowhere to go. */
export function evictMisplaced(board: Board): void {
  const receivers = board.seats.filter(({ member }) => member.role === 'receive');
  for (const seat of receivers) sortOut(board, seat);
  for (const seat of board.seats) if (seat.member.role === 'shed') emptyOut(board, seat);
  for (const seat of receivers) trimToCap(board, seat);
}
