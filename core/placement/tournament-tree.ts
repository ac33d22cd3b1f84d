import { append } from '../data/groups.js';
import type { MemberLoad } from './member-load.js';

export interface TournamentRules {
  isEligible(member: MemberLoad): boolean;
  /** A total order. Within a group, it may depend only on the two members themselves. */
  isBetter(a: MemberLoad, b: MemberLoad): boolean;
  groupOf(member: MemberLoad): unknown;
}

/** The tree of one group, as an array. The leaves are its second half, and its winner is at index 1. */
type Nodes = (MemberLoad | undefined)[];

/** Finds the best of many members again and again, replaying only the matches of those that have changed. */
export class TournamentTree {
  private readonly trees: Nodes[] = [];
  private readonly leaves = new Map<MemberLoad, { tree: Nodes; index: number }>();
  private seen: number;

  /** `changes` is a log that grows by a member whenever that member changes. */
  constructor(
    members: readonly MemberLoad[],
    private readonly changes: readonly MemberLoad[],
    private readonly rules: TournamentRules,
  ) {
    const groups = new Map<unknown, MemberLoad[]>();
    for (const member of members) append(groups, rules.groupOf(member), member);
    for (const group of groups.values()) {
      const tree: Nodes = [
        ...group,
        ...group.map((member) => (rules.isEligible(member) ? member : undefined)),
      ];
      group.forEach((member, index) => this.leaves.set(member, { tree, index: group.length + index }));
      for (let index = group.length - 1; index > 0; index--) this.updateNode(tree, index);
      this.trees.push(tree);
    }
    this.seen = changes.length;
  }

  get best(): MemberLoad | undefined {
    for (; this.seen < this.changes.length; this.seen++) {
      const member = this.changes[this.seen] as MemberLoad;
      const leaf = this.leaves.get(member);
      if (!leaf) continue;
      leaf.tree[leaf.index] = this.rules.isEligible(member) ? member : undefined;
      for (let index = leaf.index >> 1; index > 0; index >>= 1) this.updateNode(leaf.tree, index);
    }
    let best: MemberLoad | undefined;
    for (const tree of this.trees) best = this.winner(best, tree[1]);
    return best;
  }

  private updateNode(tree: Nodes, index: number): void {
    tree[index] = this.winner(tree[2 * index], tree[2 * index + 1]);
  }

  private winner(a: MemberLoad | undefined, b: MemberLoad | undefined): MemberLoad | undefined {
    if (!a || !b) return a ?? b;
    return this.rules.isBetter(b, a) ? b : a;
  }
}
