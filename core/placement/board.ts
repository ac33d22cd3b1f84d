import type { MoveReason } from '../resource/moves.js';
import { Contest, type ContestRules } from './contest.js';
import type { Booking, PlanInput } from './plan.js';
import { Pools, type Choices, type Pool } from './pools.js';
import { isAhead, seatsFor, type Seat } from './seats.js';

/** An idle shard costs this share of the mean, so that idle shards spread out too. */
const IDLE_COST = 0.01;
const NOBODY: readonly Seat[] = [];

export function append<K, V>(lists: Map<K, V[]>, key: K, value: V): void {
  const list = lists.get(key);
  if (list) list.push(value);
  else lists.set(key, [value]);
}

function meanOfMeasured(loads: ArrayLike<number>): number {
  let [sum, count] = [0, 0];
  for (let shard = 0; shard < loads.length; shard++) {
    const load = loads[shard] ?? NaN;
    if (Number.isNaN(load)) continue;
    sum += load;
    count++;
  }
  return sum / count || 0;
}

/** The set as it will be once all that is under way or planned has happened. Every change goes through here. */
export class Board {
  readonly pools: Pools;
  readonly seats: Seat[];
  readonly grants = new Map<string, number[]>();
  readonly releases = new Map<string, number[]>();
  readonly bookings = new Map<number, Booking>();
  /** Whether a shard costs its load. Otherwise each costs 1. */
  readonly isByLoad: boolean;
  budgetSpent = 0;
  /** Whether a move was wanted that the budget did not allow. */
  isOutOfBudget = false;
  /** Indexed by shard: the seats that keep it or are due to get it. */
  private readonly holders: (readonly Seat[] | undefined)[];
  private readonly leavers = new Map<number, Seat[]>();
  private readonly receivers = new Map<Pool, Seat[]>();
  private readonly meanLoad: number;
  /** The seats that have changed since the first contest began. */
  private readonly changes: Seat[] = [];
  private isContested = false;
  /** For the seats that are open, and for those that only have room. */
  private readonly contests = [
    new Map<readonly Seat[], Contest>(),
    new Map<readonly Seat[], Contest>(),
  ] as const;
  /** That of the shard for which a seat is being looked for. */
  private soughtCost = 1;

  constructor(readonly input: PlanInput) {
    const { spec, loads } = input;
    this.meanLoad = meanOfMeasured(loads ?? []);
    this.isByLoad = spec.placement.strategy === 'LeastLoaded' && loads !== undefined;
    this.pools = new Pools(spec);
    this.seats = seatsFor(input, this.pools.general);
    this.holders = new Array<undefined>(spec.shards).fill(undefined);
    for (const seat of this.seats) {
      for (const shard of seat.member.shards) this.holders[shard] = this.withHolder(shard, seat);
      for (const shard of seat.member.releasing) append(this.leavers, shard, seat);
    }
    for (const seat of this.seats) for (const shard of seat.member.shards) this.weigh(seat, shard, 1);
  }

  holdersOf(shard: number): readonly Seat[] {
    return this.holders[shard] ?? NOBODY;
  }

  leaversOf(shard: number): readonly Seat[] {
    return this.leavers.get(shard) ?? NOBODY;
  }

  /** What one of its holders carries. A shard that is yet to be measured counts as an average one. */
  loadOf(shard: number): number {
    const load = this.input.loads?.[shard] ?? NaN;
    const whole = (Number.isNaN(load) ? this.meanLoad : load) + (this.meanLoad * IDLE_COST || 1);
    return whole / (this.holdersOf(shard).length || 1);
  }

  costOf(shard: number): number {
    return this.isByLoad ? this.loadOf(shard) : 1;
  }

  receiversIn(pool: Pool): Seat[] {
    const seats =
      this.receivers.get(pool) ??
      this.seats.filter(({ member }) => member.role === 'receive' && pool.admits(member));
    this.receivers.set(pool, seats);
    return seats;
  }

  roomOn({ count, releasing }: Seat): number {
    return (this.input.spec.placement.maxShardsPerPod ?? Infinity) - count - releasing;
  }

  /** Whether a shard that has an owner may be sent there. */
  isOpen(seat: Seat): boolean {
    return seat.member.state !== 'Cordoned' && this.roomOn(seat) > 0;
  }

  /** A shareable shard is granted while it is still being released, so its old holder cannot be the new one. */
  isNewTo(seat: Seat, shard: number): boolean {
    if (!this.input.spec.shareable) return true;
    return !this.holdersOf(shard).includes(seat) && !this.leaversOf(shard).includes(seat);
  }

  /** The emptiest of the seats that can take it. Only a shard with no owner is desperate enough for a cordon. */
  emptiest(seats: readonly Seat[], shard: number, isDesperate = false): Seat | undefined {
    this.soughtCost = this.costOf(shard);
    // Who is fit for a shareable shard depends on the shard, so such a contest is held once.
    const known = this.input.spec.shareable ? undefined : this.contests[isDesperate ? 1 : 0].get(seats);
    return (known ?? this.seekEmptiest(seats, shard, isDesperate)).best;
  }

  private seekEmptiest(seats: readonly Seat[], shard: number, isDesperate: boolean): Contest {
    const contest = this.contest(seats, {
      isFit: (seat) => (isDesperate ? this.roomOn(seat) > 0 : this.isOpen(seat)) && this.isNewTo(seat, shard),
      beats: (a, b) => (a.rank === b.rank ? this.isEmptier(a, b) : a.rank < b.rank),
      leagueOf: (seat) => (this.isByLoad ? seat.capacity : seat.path.at(-2)),
    });
    this.contests[isDesperate ? 1 : 0].set(seats, contest);
    return contest;
  }

  contest(seats: readonly Seat[], rules: ContestRules): Contest {
    this.isContested = true;
    return new Contest(seats, this.changes, rules);
  }

  /** The same, from the best of these pools that has such a seat. */
  takerAmong(choices: Choices, shard: number, isDesperate = false): Seat | undefined {
    for (const pool of choices) {
      const seat = this.emptiest(this.receiversIn(pool), shard, isDesperate);
      if (seat) return seat;
    }
    return undefined;
  }

  /** Counts the shard as the seat's. Nothing is granted. */
  expect(seat: Seat, shard: number): void {
    this.regroup(shard, this.withHolder(shard, seat));
    const cost = this.costOf(shard);
    seat.incoming.cost += cost;
    seat.incoming.dearest = Math.max(seat.incoming.dearest, cost);
  }

  grant(seat: Seat, shard: number): void {
    this.expect(seat, shard);
    append(this.grants, seat.member.id, shard);
  }

  /** Has these shards, which were just granted one to each seat and cost the same, change places. */
  redeal(shards: readonly number[], seats: readonly Seat[]): void {
    for (const shard of shards) this.grants.get(this.holdersOf(shard)[0]?.member.id ?? '')?.pop();
    seats.forEach((seat, index) => {
      const shard = shards[index] ?? 0;
      this.holders[shard] = seat.alone;
      append(this.grants, seat.member.id, shard);
    });
  }

  release(from: Seat, shard: number, booking: Booking): void {
    const others = this.holdersOf(shard).filter((seat) => seat !== from);
    this.regroup(shard, others);
    from.releasing++;
    append(this.leavers, shard, from);
    append(this.releases, from.member.id, shard);
    this.bookings.set(shard, booking);
  }

  /** By count, any emptiest seat is as good as `to`, so the choice is left until the shard is free. */
  move(shard: number, from: Seat, to: Seat, reason: MoveReason): void {
    const isChosen = this.isByLoad || reason === 'strategy';
    this.release(from, shard, { reason, pod: isChosen ? to.member.pod : undefined });
    if (this.input.spec.shareable) this.grant(to, shard);
    else this.expect(to, shard);
  }

  /** Takes that many moves from the budget, if it has them. */
  spend(moves = 1): boolean {
    const hasEnough = this.budgetSpent + moves <= this.input.budget;
    if (hasEnough) this.budgetSpent += moves;
    else this.isOutOfBudget = true;
    return hasEnough;
  }

  private withHolder(shard: number, seat: Seat): readonly Seat[] {
    return this.holdersOf(shard).length === 0 ? seat.alone : [...this.holdersOf(shard), seat];
  }

  private isEmptier(a: Seat, b: Seat): boolean {
    if (!this.isByLoad) return isAhead(a, b, 0.5, 1);
    return (
      ((a.cost + this.soughtCost) / a.capacity - (b.cost + this.soughtCost) / b.capacity ||
        a.order - b.order) < 0
    );
  }

  /** A shard's load is split among its holders, so each one's part changes with their number. */
  private regroup(shard: number, holders: readonly Seat[]): void {
    for (const seat of this.holdersOf(shard)) this.weigh(seat, shard, -1);
    this.holders[shard] = holders;
    for (const seat of holders) this.weigh(seat, shard, 1);
  }

  private weigh(seat: Seat, shard: number, sign: 1 | -1): void {
    const cost = sign * this.costOf(shard);
    seat.count += sign;
    if (this.isContested) this.changes.push(seat);
    for (const group of seat.path) group.cost += cost;
  }
}
