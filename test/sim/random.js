/** A seeded generator (splitmix32). Every choice in a run comes from one of these. */
export class Random {
  constructor(seed) {
    this.state = Math.imul(seed, 0x2c1b3c6d) ^ 0x5bd1e995;
  }

  fraction() {
    this.state = (this.state + 0x9e3779b9) | 0;
    let bits = this.state;
    bits = Math.imul(bits ^ (bits >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  }

  between(low, high) {
    return low + (high - low) * this.fraction();
  }

  /** Both ends included. */
  integer(low, high) {
    return Math.floor(this.between(low, high + 1));
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(items) {
    return items[this.integer(0, items.length - 1)];
  }

  shuffled(items) {
    const ranked = items.map((item) => ({ item, rank: this.fraction() }));
    return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
  }

  /** At least one, unless there are none. */
  some(items) {
    const share = this.fraction();
    const chosen = items.filter(() => this.chance(share));
    return chosen.length > 0 || items.length === 0 ? chosen : [this.pick(items)];
  }
}
