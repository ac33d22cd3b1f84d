import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { KnownLoads } from '../../../core/load/known-loads.js';
import { LoadMeter } from '../../../core/load/meter.js';
import { packLoads, unpackLoads } from '../../../core/load/report.js';
import { Random } from '../../sim/random.js';
import { report } from '../../support/report.js';
import { caseCount } from '../../support/length.js';
import { Layout, range, sum } from './layout.js';

function byLoad(loads, pods, spec = {}) {
  const layout = new Layout({ shards: loads.length, load: { source: 'Reported' }, ...spec }, pods).settle();
  layout.respec({ placement: { strategy: 'LeastLoaded', ...spec.placement } });
  return Object.assign(layout, { loads });
}

const podsNamed = (count) => Object.fromEntries(range(count).map((index) => [`p${index}`, {}]));
const loadsOf = (layout, loads = layout.loads) =>
  layout.members.map(({ shards }) => sum(shards.map((shard) => loads[shard])));
const shuffled = (items, random) =>
  items
    .map((item) => [random.fraction(), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);

describe('a Zipf workload on 1,024 shards and 8 pods', () => {
  const ZIPF = range(1024).map((rank) => 1000 / (rank + 1));
  // No placement can beat the mean, or the hottest shard alone.
  const BEST = Math.max(sum(ZIPF) / 8, ZIPF[0]);

  test('ends within 10% of the best, moves under 15%, and stays still through noise', () => {
    const results = range(caseCount(11, 101)).map((seed) => {
      const random = new Random(seed + 1);
      const truth = seed === 0 ? ZIPF : shuffled(ZIPF, random);
      const noisy = () => truth.map((load) => load * random.between(0.98, 1.02));
      const layout = Object.assign(byLoad(noisy(), podsNamed(8)), { budget: 103 });
      const before = Math.max(...loadsOf(layout, truth)) / BEST;
      const { moves } = layout.settle(() => random.chance(0.3));
      const later = sum(range(10).map(() => Object.assign(layout, { loads: noisy() }).settle().moves));
      return { before, after: Math.max(...loadsOf(layout, truth)) / BEST, moves, later };
    });
    const worst = (name) => Math.max(...results.map((result) => result[name]));
    report(`Zipf, the worst of ${results.length} layouts`, {
      before: worst('before'),
      after: worst('after'),
      moves: worst('moves'),
    });
    expect(worst('after')).toBeLessThan(1.1);
    expect(worst('moves')).toBeLessThan(0.15 * 1024);
    expect(worst('later')).toBe(0);
  });
});

describe('LeastLoaded', () => {
  test('comes close to the best that an exhaustive search finds', () => {
    const best = (loads, pods) =>
      loads.length === 0
        ? Math.max(...pods)
        : Math.min(...pods.map((_, index) => best(loads.slice(1), pods.with(index, pods[index] + loads[0]))));
    fc.assert(
      fc.property(fc.array(fc.integer({ min: 1, max: 100 }), { minLength: 3, maxLength: 8 }), (loads) => {
        const layout = byLoad(loads, podsNamed(3), { rebalance: { maxMoves: '100%' } }).settle();
        expect(Math.max(...loadsOf(layout))).toBeLessThanOrEqual(best(loads, [0, 0, 0]) * (4 / 3) * 1.08);
      }),
      { numRuns: caseCount(50, 200) },
    );
  });

  test('parts two heavy shards, though neither fits anywhere, by taking light ones back', () => {
    const loads = [40, 40, ...Array(24).fill(5)];
    const layout = byLoad(
      loads,
      { a: { shards: [0, 1] }, b: { shards: range(12, 2) }, c: { shards: range(12, 14) } },
      { rebalance: { maxMoves: 20, threshold: 99 } },
    );
    expect(Math.max(...loadsOf(layout.settle()))).toBe(70);
  });

  test('levels the other pods beside a shard that outweighs them all', () => {
    const layout = byLoad([1000, ...Array(30).fill(10)], podsNamed(2))
      .settle()
      .add('late')
      .settle();
    expect(
      loadsOf(layout)
        .sort((a, b) => a - b)
        .map((load) => Math.round(load / 50) * 50),
    ).toEqual([150, 150, 1000]);
  });

  test('gives one more pod among many its share', () => {
    const layout = byLoad(Array(2000).fill(1), podsNamed(40)).settle().add('late').settle();
    expect(layout.counts.late >= 44).toBe(true);
    expect(layout.moves).toEqual(layout.counts.late);
  });

  test('goes by weight, and takes a shard that is too heavy for its pod to a larger one', () => {
    const placement = { weights: [{ podLabels: { size: 'large' }, weight: 4 }] };
    const layout = byLoad(
      [60, ...Array(39).fill(1)],
      { a: {}, b: { labels: { size: 'large' } } },
      { placement, rebalance: { maxMoves: '100%' } },
    );
    expect(layout.holdersOf(0)).toEqual(['a']);
    expect(layout.settle().holdersOf(0)).toEqual(['b']);
    expect(Math.abs(loadsOf(layout)[0] - 19.8) < 3.2).toBe(true);
  });

  test('does not chase the chance in a few calls', () => {
    const trickle = [0.2, 0.1, 0.1, 0.1, 0.05, 0.05, 0.05, 0.05];
    const moved = (loads) => byLoad(loads, podsNamed(2), { load: { source: 'Calls' } }).settle().moves;
    expect(moved(trickle)).toBe(0);
    expect(moved(trickle.map((rate) => rate * 1000))).toBe(1);
  });

  test('rests while a shard is unmeasured', () => {
    const layout = byLoad([9, 9, 1, NaN], podsNamed(2)).settle();
    expect(layout.moves).toBe(0);
    expect(layout.last.notBalancing.reason).toBe('Measuring');
  });
});

describe('the meter', () => {
  function meter(source) {
    const made = new LoadMeter(Math.random);
    const hold = (grants, nowMs) => made.follow(new Map(grants), { source, smoothingSeconds: 10 }, nowMs);
    hold([[3, 100]], 0);
    return {
      made,
      hold,
      loadAt: (nowMs, shard = 3, epoch = 100) => unpackLoads(made.report(nowMs).load)(shard, epoch),
    };
  }

  test('says nothing for one time constant, and then the true rate', () => {
    const { made, loadAt } = meter('Calls');
    const readings = range(10, 1).map((second) => {
      for (let call = 0; call < 50; call++) made.countCall(3);
      return loadAt(second * 1000);
    });
    expect(readings).toEqual([...Array(9).fill(NaN), 50]);
  });

  test("smooths the app's number, which stands until the next", () => {
    const { made, loadAt } = meter('Reported');
    made.record(3, 10, 0);
    made.countCall(3);
    expect(loadAt(200_000)).toBe(10);
    made.record(3, 110, 200_000);
    expect(loadAt(210_000)).toBe(73.2);
  });

  test('a new grant is unmeasured, and does not hide the older ones', () => {
    const { made, hold, loadAt } = meter('Reported');
    made.record(3, 5, 0);
    hold(
      [
        [3, 100],
        [4, 200],
      ],
      9000,
    );
    expect(loadAt(12_000)).toBe(5);
    expect(loadAt(12_000, 4, 200)).toEqual(NaN);
    expect(loadAt(19_000, 4, 200)).toBe(0);
  });

  test('saturation lapses unless it is said again', () => {
    const { made } = meter('Calls');
    for (const shard of [3, 9]) made.setSaturated(shard, true, 0);
    expect(made.report(9999).saturated).toBe('3');
    expect(made.report(10_000).saturated).toBeUndefined();
  });

  test('a report of 65,536 shards is small, and keeps the heavy ones and the total', () => {
    const loads = shuffled(range(65_536), new Random(1)).map((shard, rank) => [shard, 1e6 / (rank + 1)]);
    const report = packLoads(loads, 1);
    const loadOf = unpackLoads(report);
    expect(JSON.stringify(report).length < 8192).toBe(true);
    expect(loadOf(loads[0][0], 1)).toBe(1e6);
    expect(
      sum(range(65_536).map((shard) => loadOf(shard, 1))) / sum(loads.map(([, load]) => load)),
    ).toBeCloseTo(1, 2);
  });
});

test("a shard's load outlives a move, and that of a shared one is its holders' sum", () => {
  const holder = (epoch, load) => ({
    row: { grants: new Map([[0, epoch]]), releasing: new Set() },
    loadOf: unpackLoads(packLoads([[0, load]], 5)),
  });
  const book = new KnownLoads();
  const after = (...holders) => {
    book.update('set', 1, holders);
    return book.loads?.[0];
  };
  expect(after(holder(1, 0))).toBeUndefined();
  expect(after(holder(1, 8))).toBe(8);
  expect(after()).toBe(8);
  expect(after(holder(9, 1))).toBe(8);
  expect(after(holder(1, 4), holder(9, 1))).toBe(8);
  expect(after(holder(1, 4), holder(2, 3))).toBe(7);
});
