// That balancing keeps to `rebalance.maxMoves`, judged from the status. This file imports nothing.

/** The operator's clock may be fast, and its writes take time. */
const DRIFT = 1.05;
const WRITE_MS = 200;

/** A move counts when it is ordered. One that takes the place of a postponed move is the same move. */
export class BudgetChecker {
  /** The grants that the last status wanted moved. */
  #ordered = new Set();
  #begun = [];

  constructor({ fail, now, maxMoves, intervalMs }) {
    Object.assign(this, { fail, now, maxMoves, intervalMs });
  }

  /** Each grant has a `shard`, an `epoch`, `isOrdered` to move, and `isExempt` from the budget. */
  statusCommitted(grants) {
    const nameOf = ({ shard, epoch }) => `${shard} ${epoch}`;
    const counted = grants.filter(({ isExempt }) => !isExempt);
    const before = counted.filter((grant) => this.#ordered.has(nameOf(grant))).length;
    const more = counted.filter(({ isOrdered }) => isOrdered).length - before;
    this.#ordered = new Set(grants.filter(({ isOrdered }) => isOrdered).map(nameOf));
    if (more <= 0) return;
    this.#begun.unshift({ atMs: this.now(), more });
    let moves = 0;
    for (const [index, begun] of this.#begun.entries()) {
      moves += begun.more;
      const spanMs = this.now() - begun.atMs;
      const intervals = index === 0 ? 1 : 1 + Math.ceil((spanMs * DRIFT + WRITE_MS) / this.intervalMs);
      if (moves > intervals * this.maxMoves)
        this.fail('maxMoves', `${moves} moves have begun within ${Math.round(spanMs)} ms`);
    }
  }
}
