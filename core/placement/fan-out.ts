import type { Board } from './board.js';
import { weightOf, zoneOf, type Seat } from './seats.js';

/** Adds the least-loaded pod to each saturated shard, whatever the strategy balances by. */
export function fanOut(board: Board): void {
  const { spec, saturated } = board.input;
  if (saturated.length === 0) return;
  const loads = new Map<Seat, number>();
  const addLoad = (seat: Seat, shard: number): void =>
    void loads.set(seat, (loads.get(seat) ?? 0) + board.loadOf(shard) / weightOf(seat.member.labels, spec));
  for (let shard = 0; shard < spec.shards; shard++)
    for (const seat of board.holdersOf(shard)) addLoad(seat, shard);

  for (const shard of saturated) {
    const holders = board.holdersOf(shard);
    if (holders.length === 0 || holders.length >= spec.fanOut.maxPods) continue;
    // A pinned shard grows only among its own pods, unless it has none.
    const pool = board.pools
      .of(shard)
      .find((each) => each.kind !== 'move' && board.receiversIn(each).length > 0);
    const crowding = ({ member }: Seat): number =>
      spec.placement.spreadZones
        ? holders.filter((holder) => zoneOf(holder.member) === zoneOf(member)).length
        : 0;
    const [seat] = (pool ? board.receiversIn(pool) : [])
      .filter((each) => board.isOpen(each) && board.isNewTo(each, shard))
      .sort(
        (a, b) => a.rank - b.rank || crowding(a) - crowding(b) || (loads.get(a) ?? 0) - (loads.get(b) ?? 0),
      );
    if (!seat) continue;
    board.grant(seat, shard);
    addLoad(seat, shard);
    // Taking it off its first holder in the same breath would undo this.
    for (const { movable } of holders)
      for (const [each, shards] of movable)
        movable.set(
          each,
          shards.filter((other) => other !== shard),
        );
  }
}
