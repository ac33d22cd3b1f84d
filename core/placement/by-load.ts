import { LEAST_LOAD } from '../load/report.js';
import { loadSettings, movesPerInterval } from '../resource/spec.js';
import type { PlanState } from './plan-state.js';
import type { MemberPool } from './member-pools.js';
import type { MemberLoad } from './member-load.js';
import { levelOf, Ranking, loadSharesIn, type LoadShare } from './load-shares.js';

/** A difference of fewer standard deviations than this, in counted calls, may be chance. */
const SIGMAS = 4;
/** How many shards and members the search for a swap looks at. */
const SWAP_CANDIDATES = 8;

interface Swap {
  target: LoadShare;
  shard: number;
  returned: number[];
}

/** Evens out the load of one pool. Every step lowers the higher of two members, so it comes to rest. */
class PoolBalancer {
  private readonly loadShares: LoadShare[];
  private readonly tolerance: number;
  private readonly largestCapacity: number;
  private readonly emptiest: Ranking;
  private readonly byRoom: Ranking;
  private readonly fullest: Ranking;

  constructor(
    private readonly state: PlanState,
    private readonly pool: MemberPool,
  ) {
    this.tolerance = state.input.spec.placement.tolerancePercent / 100;
    const loadShares = loadSharesIn(state, pool, this.tolerance);
    this.loadShares = loadShares;
    this.largestCapacity = Math.max(...loadShares.map(({ member }) => member.capacity));
    const isOpen = (member: MemberLoad): boolean => state.isOpen(member);
    this.emptiest = new Ranking(state, loadShares, levelOf, isOpen);
    this.byRoom = new Ranking(state, loadShares, (each) => -this.roomUnderAim(each), isOpen);
    this.fullest = new Ranking(state, loadShares, ({ member, fair }) => -member.cost / fair);
  }

  run(): void {
    const { state, loadShares, tolerance } = this;
    const isOver = (each: LoadShare, by: number): boolean => each.member.cost - each.fair > by;
    // While shards are moving anyway, members just within the tolerance are unloaded too, or noise would soon push them
    // over.
    const strictness = state.input.isRebalancing || state.budgetSpent > 0 ? 0.75 : 1;
    const sources = loadShares.filter((each) => isOver(each, strictness * this.slack(each, tolerance)));
    // Heavy shards go first, while there is still room for them.
    const heaviestOn = (each: LoadShare): number => this.costOf(this.spareShards(each)[0] ?? each.shards[0]);
    for (const source of sources.sort((a, b) => heaviestOn(b) - heaviestOn(a))) {
      while (isOver(source, (source.fair * tolerance) / 2) && !state.isOutOfBudget) {
        if (!this.unload(source)) break;
      }
    }
    // A shard that is too much for its pod may fit a larger one.
    for (const source of loadShares)
      if (source.floor >= source.fair && source.member.capacity * (1 + tolerance) < this.largestCapacity)
        this.swap(source, source.shards.slice(0, 1));
    // Adding one pod to many leaves nobody over the tolerance, so members far below their share are filled up too.
    const isFarUnder = (each: LoadShare): boolean =>
      !isOver(each, -strictness * this.slack(each, 2 * tolerance));
    for (const target of this.emptiest.sorted().filter(isFarUnder)) {
      while (!isOver(target, -target.fair * tolerance) && state.isOpen(target.member)) {
        if (state.isOutOfBudget || !this.fullest.some((source) => this.shift(source, target))) break;
      }
    }
  }

  private costOf(shard: number | undefined): number {
    return shard === undefined ? Infinity : this.state.costOf(shard);
  }

  /** How far a member may be from its fair load: `share` of that load, or the error of measurement if that is more. */
  private slack({ fair, member }: LoadShare, share: number): number {
    const { source, smoothingSeconds = 1 } = loadSettings(this.state.input.spec) ?? {};
    const chance = source === 'Calls' ? SIGMAS * Math.sqrt(fair / (2 * smoothingSeconds)) : 0;
    return Math.max(fair * share, chance, LEAST_LOAD * member.count);
  }

  /** Moves aim for half the tolerance. */
  private roomUnderAim({ fair, member }: LoadShare): number {
    return fair * (1 + this.tolerance / 2) - member.cost;
  }

  /** The shards worth moving. One that alone fills the member's fair load would only overload the next member. */
  private spareShards({ shards, fair }: LoadShare): number[] {
    return this.costOf(shards[0]) >= fair ? shards.slice(1) : shards;
  }

  private unload(source: LoadShare): boolean {
    const byRoom = this.byRoom.first;
    const room = byRoom ? this.roomUnderAim(byRoom) : -Infinity;
    const spare = this.spareShards(source);
    let excess = -this.roomUnderAim(source);
    for (const shard of spare) {
      if (excess <= 0) break;
      const cost = this.costOf(shard);
      if (cost <= room) excess -= cost;
    }
    // If moving all the shards that fit elsewhere is not enough, swap a heavy one first. That may spare the light ones
    // a move.
    const mustSwap = excess > 0;
    if (mustSwap && this.swap(source, spare)) return true;
    if (this.state.isOutOfBudget) return false;
    return (
      this.emptiest.some((target) => this.shift(source, target)) || (!mustSwap && this.swap(source, spare))
    );
  }

  /** Moves the heaviest shard that neither overfills the target nor leaves the source short, and an idle one if it can. */
  private shift(source: LoadShare, target: LoadShare): boolean {
    const { state, tolerance } = this;
    const most = Math.min(this.roomUnderAim(target), source.member.cost - source.fair * (1 - tolerance));
    const fits = (shard: number): boolean => {
      const cost = state.costOf(shard);
      return cost <= most && levelOf(target, cost) < levelOf(source) && state.isNewTo(target.member, shard);
    };
    if (this.costOf(source.shards.at(-1)) > most) return false;
    const heaviestWith = (reluctance: number): number | undefined =>
      source.shards.find((shard) => state.reluctanceOf(shard) === reluctance && fits(shard));
    const shard = heaviestWith(0) ?? heaviestWith(1) ?? heaviestWith(2);
    if (shard === undefined || !state.spend()) return false;
    this.move(shard, source, target);
    return true;
  }

  /** For when no shard fits anywhere: gives a heavy one, and takes lighter ones back. None is busy, or only half would happen. */
  private swap(source: LoadShare, shards: readonly number[]): boolean {
    const idle = shards.filter((shard) => !this.state.isBusy(shard));
    const targets = this.emptiest.sorted().filter((target) => target !== source);
    const largest = targets.filter(({ member }) => member.capacity > source.member.capacity);
    const options = [
      ...new Set([targets, largest].flatMap((list) => list.slice(0, SWAP_CANDIDATES))),
    ].flatMap((target) =>
      idle.slice(0, SWAP_CANDIDATES).flatMap((shard) => this.offer(source, target, shard) ?? []),
    );
    const [best] = options.sort((a, b) => a.returned.length - b.returned.length);
    if (!best || !this.state.spend(1 + best.returned.length)) return false;
    this.move(best.shard, source, best.target);
    for (const shard of best.returned) this.move(shard, best.target, source);
    return true;
  }

  private offer(source: LoadShare, target: LoadShare, shard: number): Swap | undefined {
    const { state, tolerance } = this;
    const [from, to] = [source.member, target.member];
    const goal = levelOf(source, -this.slack(source, tolerance / 2));
    const room = from.info.state === 'Cordoned' ? 0 : state.roomOn(from);
    const mostReturned = Math.min(room, movesPerInterval(state.input.spec) - 1);
    const returned: number[] = [];
    let net = state.costOf(shard);
    for (const other of target.shards) {
      if (levelOf(target, net) <= goal || returned.length >= mostReturned) break;
      if (state.isBusy(other) || !state.isNewTo(from, other)) continue;
      if (levelOf(source, state.costOf(other) - net) > goal) continue;
      returned.push(other);
      net -= state.costOf(other);
    }
    const isWorthIt =
      Math.max(levelOf(source, -net), levelOf(target, net)) <= goal && state.isNewTo(to, shard);
    return isWorthIt ? { target, shard, returned } : undefined;
  }

  private move(shard: number, source: LoadShare, target: LoadShare): void {
    for (const list of [source.shards, source.member.movable.get(this.pool) ?? []])
      list.splice(list.indexOf(shard), 1);
    this.state.move(shard, source.member, target.member, 'load');
  }
}

export function balanceByLoad(state: PlanState): void {
  for (const pool of state.pools.balanced) {
    if (state.receiversIn(pool).length < 2) continue;
    // A step changes what is fair, and may open the way for another.
    for (let spent = -1; spent < state.budgetSpent;) {
      spent = state.budgetSpent;
      new PoolBalancer(state, pool).run();
    }
  }
}
