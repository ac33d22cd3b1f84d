import type { PlanState } from './plan-state.js';
import { dropMovable, weightOf, zoneOf, type MemberLoad } from './member-load.js';

/** Adds the least-loaded pod to each saturated shard, whatever the strategy balances by. */
export function fanOut(state: PlanState): void {
  const { spec, saturated } = state.input;
  if (saturated.length === 0) return;
  const loads = new Map<MemberLoad, number>();
  const addLoad = (member: MemberLoad, shard: number): void =>
    void loads.set(
      member,
      (loads.get(member) ?? 0) + state.loadOf(shard) / weightOf(member.info.labels, spec),
    );
  for (let shard = 0; shard < spec.shards; shard++)
    for (const member of state.holdersOf(shard)) addLoad(member, shard);

  for (const shard of saturated) {
    const holders = state.holdersOf(shard);
    if (holders.length === 0 || holders.length >= spec.fanOut.maxPods) continue;
    // A pinned shard grows only among its own pods, unless it has none.
    const pool = state.pools
      .of(shard)
      .find((each) => each.kind !== 'move' && state.receiversIn(each).length > 0);
    const crowding = ({ info }: MemberLoad): number =>
      spec.placement.spreadZones
        ? holders.filter((holder) => zoneOf(holder.info) === zoneOf(info)).length
        : 0;
    const [member] = (pool ? state.receiversIn(pool) : [])
      .filter((each) => state.isOpen(each) && state.isNewTo(each, shard))
      .sort(
        (a, b) => a.rank - b.rank || crowding(a) - crowding(b) || (loads.get(a) ?? 0) - (loads.get(b) ?? 0),
      );
    if (!member) continue;
    state.grant(member, shard);
    addLoad(member, shard);
    // Balancing must not take the shard off its other holders in this plan, which would undo the growth.
    for (const holder of holders) dropMovable(holder, (other) => other === shard);
  }
}
