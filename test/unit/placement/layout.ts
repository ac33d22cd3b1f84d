import { expect } from 'vitest';
import { plan } from '../../../core/placement/planner.js';
import { parseSpec } from '../../../core/resource/spec.js';
import { Random } from '../../sim/random.js';

export const range = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
export const sum = (values) => values.reduce((a, b) => a + b, 0);

/** The planner alone, over pods whose handoffs take one step. `pods` maps a name to fields of its member. */
export class Layout {
  moves = 0;
  budget = Infinity;
  pendingMoves = new Map();
  saturated = [];
  members = [];
  private random = new Random(1);

  constructor(spec, pods) {
    this.respec(spec);
    for (const [pod, fields] of Object.entries(pods)) this.add(pod, fields);
  }

  respec(change) {
    this.given = { selector: { matchLabels: { app: 'x' } }, ...this.given, ...change };
    this.spec = parseSpec(this.given);
    return this;
  }

  add(pod, fields = {}) {
    const defaults = { labels: {}, role: 'receive', newestRevision: true, shards: [], releasing: [] };
    this.members.push((this[pod] = { id: pod, pod, ...defaults, ...fields }));
    return this;
  }

  remove(pod) {
    this.members = this.members.filter((member) => member.pod !== pod);
    return this;
  }

  get counts() {
    return Object.fromEntries(this.members.map(({ pod, shards }) => [pod, shards.length]));
  }

  get unmet() {
    return this.last.unmet.map(({ reason }) => reason);
  }

  holdersOf(shard) {
    return this.members.filter(({ shards }) => shards.includes(shard)).map(({ pod }) => pod);
  }

  plan() {
    return (this.last = plan({ ...this, random: () => this.random.fraction() }));
  }

  /** Returns whether anything changed. `isSlow(shard)` keeps a release going for another step. */
  step(isSlow = () => false) {
    const { grants, releases, pendingMoves, budgetSpent } = this.plan();
    expect(budgetSpent).toBeLessThanOrEqual(this.budget);
    const wasReleasing = this.members.some(({ releasing }) => releasing.length > 0);
    for (const member of this.members) {
      const [got, given] = [grants.get(member.id) ?? [], releases.get(member.id) ?? []];
      expect(given.filter((shard) => !member.shards.includes(shard))).toEqual([]);
      expect(
        got.filter((shard) => member.shards.includes(shard) || member.releasing.includes(shard)),
      ).toEqual([]);
      if (got.length > 0) {
        expect(member.role).toBe('receive');
        const held = member.shards.length + member.releasing.length + got.length;
        expect(held).toBeLessThanOrEqual(this.spec.placement.maxShardsPerPod ?? Infinity);
      }
      member.shards = [...member.shards.filter((shard) => !given.includes(shard)), ...got].sort(
        (a, b) => a - b,
      );
      member.releasing = [...member.releasing, ...given].filter(isSlow);
      this.moves += given.length;
      for (const shard of got) this.pendingMoves.delete(shard);
    }
    for (const [shard, pendingMove] of pendingMoves) this.pendingMoves.set(shard, pendingMove);
    const held = this.members.flatMap(({ shards, releasing }) => [...shards, ...releasing]);
    if (!this.spec.shareable) expect(new Set(held).size).toBe(held.length);
    this.isRebalancing = releases.size > 0 || wasReleasing;
    return grants.size > 0 || this.isRebalancing;
  }

  settle(isSlow) {
    this.moves = 0;
    for (let steps = 0; this.step(isSlow); steps++)
      if (steps > 2000) throw new Error('it never comes to rest');
    return this;
  }
}
