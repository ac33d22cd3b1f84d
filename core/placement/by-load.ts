import { LEAST_LOAD } from '../load/report.js';
import { loadSettings, movesPerInterval } from '../resource/spec.js';
import type { Board } from './board.js';
import type { Pool } from './pools.js';
import type { Seat } from './seats.js';
import { levelOf, Ranking, standingsIn, type Standing } from './standings.js';

/** A difference of fewer standard deviations than this, in counted calls, may be chance. */
const SIGMAS = 4;
/** How many shards and seats the search for an exchange looks at. */
const EXCHANGE_CANDIDATES = 8;

interface Exchange {
  taker: Standing;
  shard: number;
  returned: number[];
}

/** Evens out the load of one pool. Every step lowers the higher of two seats, so it comes to rest. */
class Leveller {
  private readonly standings: Standing[];
  private readonly tolerance: number;
  private readonly largestCapacity: number;
  private readonly emptiest: Ranking;
  private readonly roomiest: Ranking;
  private readonly fullest: Ranking;

  constructor(
    private readonly board: Board,
    private readonly pool: Pool,
  ) {
    this.tolerance = board.input.spec.placement.tolerancePercent / 100;
    const standings = (this.standings = standingsIn(board, pool, this.tolerance));
    this.largestCapacity = Math.max(...standings.map(({ seat }) => seat.capacity));
    const isOpen = (seat: Seat): boolean => board.isOpen(seat);
    this.emptiest = new Ranking(board, standings, levelOf, isOpen);
    this.roomiest = new Ranking(board, standings, (each) => -this.roomUnderAim(each), isOpen);
    this.fullest = new Ranking(board, standings, ({ seat, fair }) => -seat.cost / fair);
  }

  run(): void {
    const { board, standings, tolerance } = this;
    const isOver = (each: Standing, by: number): boolean => each.seat.cost - each.fair > by;
    // While shards are moving anyway, no seat is left just under the line, where chance would soon tip it over.
    const strictness = board.input.isRebalancing || board.budgetSpent > 0 ? 0.75 : 1;
    const givers = standings.filter((each) => isOver(each, strictness * this.slack(each, tolerance)));
    // Heavy shards go first, while there is still room for them.
    const heaviestOn = (each: Standing): number => this.costOf(this.spareShards(each)[0] ?? each.shards[0]);
    for (const giver of givers.sort((a, b) => heaviestOn(b) - heaviestOn(a))) {
      while (isOver(giver, (giver.fair * tolerance) / 2) && !board.isOutOfBudget && this.relieve(giver));
    }
    // A shard that is too much for its pod may fit a larger one.
    for (const giver of standings)
      if (giver.floor >= giver.fair && giver.seat.capacity * (1 + tolerance) < this.largestCapacity)
        this.exchange(giver, giver.shards.slice(0, 1));
    // One more pod among many puts nobody over the tolerance, and still deserves its share.
    for (const taker of this.emptiest
      .sorted()
      .filter((each) => !isOver(each, -strictness * this.slack(each, 2 * tolerance)))) {
      while (!isOver(taker, -taker.fair * tolerance) && board.isOpen(taker.seat)) {
        if (board.isOutOfBudget || !this.fullest.some((giver) => this.shift(giver, taker))) break;
      }
    }
  }

  private costOf(shard: number | undefined): number {
    return shard === undefined ? Infinity : this.board.costOf(shard);
  }

  /** That share of a seat's fair load, or the error of measurement if that is more. */
  private slack({ fair, seat }: Standing, share: number): number {
    const { source, smoothingSeconds = 1 } = loadSettings(this.board.input.spec) ?? {};
    const chance = source === 'Calls' ? SIGMAS * Math.sqrt(fair / (2 * smoothingSeconds)) : 0;
    return Math.max(fair * share, chance, LEAST_LOAD * seat.count);
  }

  /** Moves aim for half the tolerance. */
  private roomUnderAim({ fair, seat }: Standing): number {
    return fair * (1 + this.tolerance / 2) - seat.cost;
  }

  /** A shard that is a seat's whole fair load would only make the same trouble elsewhere. */
  private spareShards({ shards, fair }: Standing): number[] {
    return this.costOf(shards[0]) >= fair ? shards.slice(1) : shards;
  }

  private relieve(giver: Standing): boolean {
    const roomiest = this.roomiest.first;
    const room = roomiest ? this.roomUnderAim(roomiest) : -Infinity;
    const spare = this.spareShards(giver);
    let excess = -this.roomUnderAim(giver);
    for (const shard of spare) {
      if (excess <= 0) break;
      const cost = this.costOf(shard);
      if (cost <= room) excess -= cost;
    }
    // If a shard that fits nowhere must go anyway, light ones that went before it would have moved for nothing.
    const mustExchange = excess > 0;
    if (mustExchange && this.exchange(giver, spare)) return true;
    if (this.board.isOutOfBudget) return false;
    return (
      this.emptiest.some((taker) => this.shift(giver, taker)) ||
      (!mustExchange && this.exchange(giver, spare))
    );
  }

  /** Moves the heaviest shard that neither overfills the taker nor leaves the giver short. */
  private shift(giver: Standing, taker: Standing): boolean {
    const { board, tolerance } = this;
    const most = Math.min(this.roomUnderAim(taker), giver.seat.cost - giver.fair * (1 - tolerance));
    const fits = (shard: number): boolean => {
      const cost = board.costOf(shard);
      return cost <= most && levelOf(taker, cost) < levelOf(giver) && board.isNewTo(taker.seat, shard);
    };
    const shard = this.costOf(giver.shards.at(-1)) <= most ? giver.shards.find(fits) : undefined;
    if (shard === undefined || !board.spend()) return false;
    this.move(shard, giver, taker);
    return true;
  }

  /** For when no shard fits anywhere: gives a heavy one, and takes lighter ones back. */
  private exchange(giver: Standing, shards: readonly number[]): boolean {
    const takers = this.emptiest.sorted().filter((taker) => taker !== giver);
    const largest = takers.filter(({ seat }) => seat.capacity > giver.seat.capacity);
    const options = [
      ...new Set([takers, largest].flatMap((list) => list.slice(0, EXCHANGE_CANDIDATES))),
    ].flatMap((taker) =>
      shards.slice(0, EXCHANGE_CANDIDATES).flatMap((shard) => this.offer(giver, taker, shard) ?? []),
    );
    const [best] = options.sort((a, b) => a.returned.length - b.returned.length);
    if (!best || !this.board.spend(1 + best.returned.length)) return false;
    this.move(best.shard, giver, best.taker);
    for (const shard of best.returned) this.move(shard, best.taker, giver);
    return true;
  }

  private offer(giver: Standing, taker: Standing, shard: number): Exchange | undefined {
    const { board, tolerance } = this;
    const [from, to] = [giver.seat, taker.seat];
    const goal = levelOf(giver, -this.slack(giver, tolerance / 2));
    const room = from.member.state === 'Cordoned' ? 0 : board.roomOn(from);
    const mostReturned = Math.min(room, movesPerInterval(board.input.spec) - 1);
    const returned: number[] = [];
    let net = board.costOf(shard);
    for (const other of taker.shards) {
      if (levelOf(taker, net) <= goal || returned.length >= mostReturned) break;
      if (levelOf(giver, board.costOf(other) - net) > goal || !board.isNewTo(from, other)) continue;
      returned.push(other);
      net -= board.costOf(other);
    }
    const isWorthIt = Math.max(levelOf(giver, -net), levelOf(taker, net)) <= goal && board.isNewTo(to, shard);
    return isWorthIt ? { taker, shard, returned } : undefined;
  }

  private move(shard: number, giver: Standing, taker: Standing): void {
    for (const list of [giver.shards, giver.seat.movable.get(this.pool) ?? []])
      list.splice(list.indexOf(shard), 1);
    this.board.move(shard, giver.seat, taker.seat, 'load');
  }
}

export function balanceByLoad(board: Board): void {
  for (const pool of board.pools.balanced) {
    if (board.receiversIn(pool).length < 2) continue;
    // A step changes what is fair, and may open the way for another.
    for (let spent = -1; spent < board.budgetSpent;) {
      spent = board.budgetSpent;
      new Leveller(board, pool).run();
    }
  }
}
