import type { Seat } from './seats.js';

export interface ContestRules {
  isFit(seat: Seat): boolean;
  /** A total order. Within a league, it may depend only on the two seats themselves. */
  beats(a: Seat, b: Seat): boolean;
  leagueOf(seat: Seat): unknown;
}

/** A knockout tree for each league. The leaves are its second half, and its winner is at index 1. */
type Tree = (Seat | undefined)[];

/** Finds the best of many seats again and again, replaying only the matches of those that have changed. */
export class Contest {
  private readonly trees: Tree[] = [];
  private readonly leaves = new Map<Seat, { tree: Tree; index: number }>();
  private seen: number;

  /** `changes` is a log that grows by a seat whenever that seat changes. */
  constructor(
    seats: readonly Seat[],
    private readonly changes: readonly Seat[],
    private readonly rules: ContestRules,
  ) {
    const leagues = new Map<unknown, Seat[]>();
    for (const seat of seats) {
      const league = leagues.get(rules.leagueOf(seat)) ?? [];
      leagues.set(rules.leagueOf(seat), league);
      league.push(seat);
    }
    for (const league of leagues.values()) {
      const tree: Tree = [...league, ...league.map((seat) => (rules.isFit(seat) ? seat : undefined))];
      league.forEach((seat, index) => this.leaves.set(seat, { tree, index: league.length + index }));
      for (let index = league.length - 1; index > 0; index--) this.play(tree, index);
      this.trees.push(tree);
    }
    this.seen = changes.length;
  }

  get best(): Seat | undefined {
    for (let seat; (seat = this.changes[this.seen]); this.seen++) {
      const leaf = this.leaves.get(seat);
      if (!leaf) continue;
      leaf.tree[leaf.index] = this.rules.isFit(seat) ? seat : undefined;
      for (let index = leaf.index >> 1; index > 0; index >>= 1) this.play(leaf.tree, index);
    }
    let best: Seat | undefined;
    for (const tree of this.trees) best = this.winner(best, tree[1]);
    return best;
  }

  private play(tree: Tree, index: number): void {
    tree[index] = this.winner(tree[2 * index], tree[2 * index + 1]);
  }

  private winner(a: Seat | undefined, b: Seat | undefined): Seat | undefined {
    return a && b ? (this.rules.beats(b, a) ? b : a) : (a ?? b);
  }
}
