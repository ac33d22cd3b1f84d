import { append } from '../data/groups.js';
import type { MoveReason } from '../resource/moves.js';
import type { PlanState } from './plan-state.js';
import type { Choices } from './member-pools.js';
import { dropMovable, type MemberLoad } from './member-load.js';

/** A manual move needs only one holder of a shared shard on the named pod. The others follow the remaining choices. */
function choicesFor(state: PlanState, member: MemberLoad, shard: number): Choices {
  const choices = state.pools.of(shard);
  const [first] = choices;
  const isMetElsewhere =
    first?.kind === 'move' &&
    state.holdersOf(shard).some((other) => other !== member && first.admits(other.info));
  return isMetElsewhere ? choices.slice(1) : choices;
}

/** Returns whether the shard has left. A shard that others serve too needs nobody to take it. */
function evict(
  state: PlanState,
  member: MemberLoad,
  shard: number,
  better: Choices,
  reason: MoveReason,
): boolean {
  const target = state.targetAmong(better, shard);
  const isServedElsewhere = state
    .holdersOf(shard)
    .some(
      (other) =>
        other !== member && other.info.role === 'receive' && better.some((pool) => pool.admits(other.info)),
    );
  if (!target && !isServedElsewhere) return false;
  if ((reason === 'pin' || reason === 'cap') && !state.spend()) return false;
  if (target) state.move(shard, member, target, reason);
  else state.release(member, shard, { reason });
  return true;
}

function drainMember(state: PlanState, member: MemberLoad): void {
  const reason = member.info.state === 'NotReady' ? 'not_ready' : 'drain';
  for (const shard of member.info.shards.toSorted((a, b) => state.costOf(b) - state.costOf(a)))
    evict(state, member, shard, choicesFor(state, member, shard), reason);
}

/** Moves each shard that a better pool can take, and lists the others as movable. */
function applyPools(state: PlanState, member: MemberLoad): void {
  const isGeneral = state.pools.general.admits(member.info);
  for (const shard of member.info.shards) {
    const choices = choicesFor(state, member, shard);
    const index = choices.findIndex((pool) =>
      pool.kind === 'general' ? isGeneral : pool.admits(member.info),
    );
    if (index !== 0) {
      const better = index < 0 ? choices : choices.slice(0, index);
      const isMoved = better[0]?.kind === 'move' && evict(state, member, shard, better.slice(0, 1), 'move');
      if (isMoved || evict(state, member, shard, better, 'pin')) continue;
    }
    const pool = choices[index];
    if (!pool || pool.kind === 'move' || state.holdersOf(shard).length > 1) continue;
    append(member.movable, pool, shard);
  }
  if (!state.input.longWork?.busy.size) return;
  for (const shards of member.movable.values())
    shards.sort((a, b) => state.reluctanceOf(b) - state.reluctanceOf(a));
}

function trimToCap(state: PlanState, member: MemberLoad): void {
  const cap = state.input.spec.placement.maxShardsPerPod ?? Infinity;
  if (member.count <= cap) return;
  const gone = new Set(state.releases.get(member.info.id));
  const isNamed = (shard: number): number => Number(state.pools.named.has(shard));
  const byReadiness = (a: number, b: number): number =>
    isNamed(a) - isNamed(b) || state.reluctanceOf(a) - state.reluctanceOf(b) || b - a;
  for (const shard of member.info.shards.toSorted(byReadiness)) {
    if (member.count <= cap) break;
    if (!gone.has(shard) && evict(state, member, shard, choicesFor(state, member, shard), 'cap'))
      gone.add(shard);
  }
  dropMovable(member, (shard) => gone.has(shard));
}

/** The moves that pod states, maintenance and constraints call for. None leaves a shard with nowhere to go. */
export function evictMisplaced(state: PlanState): void {
  const receivers = state.members.filter(({ info }) => info.role === 'receive');
  for (const member of receivers) applyPools(state, member);
  for (const member of state.members) if (member.info.role === 'shed') drainMember(state, member);
  for (const member of receivers) trimToCap(state, member);
}
