import fc from 'fast-check';
import { expect, test } from 'vitest';
import { caseCount } from '../../support/length.js';
import { Layout, range, sum } from './layout.js';

function input(loads, { orphans = 0, members = [], threshold = 1, budget = Infinity } = {}) {
  const layout = new Layout({ shards: Math.max(1, sum(loads) + orphans), rebalance: { threshold } }, {});
  loads.forEach((load, index) =>
    layout.add(`m${index}`, { shards: range(load, sum(loads.slice(0, index))), ...members[index] }),
  );
  return Object.assign(layout, { budget });
}

const plan = (layout) => layout.plan();
const sizes = (byMember) => Object.fromEntries([...byMember].map(([id, shards]) => [id, shards.length]));
const spreadOf = (loads) => Math.max(...loads) - Math.min(...loads);

function converge(layout) {
  const { members, moves, last } = layout.settle();
  return { members, moves, even: last.even };
}

/** Breadth-first over every possible single move: it shares no idea with the planner. */
function fewestMoves(loads, threshold) {
  let frontier = [loads];
  for (let moves = 0; ; moves++) {
    if (frontier.some((state) => spreadOf(state) <= threshold)) return moves;
    const next = frontier.flatMap((state) =>
      state.flatMap((load, from) =>
        load === 0
          ? []
          : state.map((_, to) =>
              state.map((value, index) => value - Number(index === from) + Number(index === to)).sort(),
            ),
      ),
    );
    frontier = [...new Map(next.map((state) => [state.join(), state])).values()];
  }
}

test('a first plan is even and contiguous', () => {
  expect([...plan(input([0, 0, 0], { orphans: 8 })).grants.values()]).toEqual([
    [0, 1, 2],
    [3, 4, 5],
    [6, 7],
  ]);
});

test('it reaches the threshold in the fewest moves, under any budget', () => {
  const loads = fc.array(fc.nat(12), { minLength: 1, maxLength: 4 });
  fc.assert(
    fc.property(
      loads,
      fc.integer({ min: 1, max: 5 }),
      fc.integer({ min: 1, max: 40 }),
      (start, threshold, budget) => {
        const { members, moves, even } = converge(input(start, { threshold, budget }));
        expect(spreadOf(members.map(({ shards }) => shards.length))).toBeLessThanOrEqual(threshold);
        expect(moves).toBe(fewestMoves(start, threshold));
        expect(even).toBe(true);
      },
    ),
    { numRuns: caseCount(100, 500) },
  );
});

test('every shard ends with exactly one owner', () => {
  fc.assert(
    fc.property(fc.array(fc.nat(60), { minLength: 1, maxLength: 12 }), fc.nat(200), (loads, orphans) => {
      const { members } = converge(input(loads, { orphans }));
      const total = Math.max(1, sum(loads) + orphans);
      expect(members.flatMap(({ shards }) => shards).sort((a, b) => a - b)).toEqual([...Array(total).keys()]);
      expect(spreadOf(members.map(({ shards }) => shards.length))).toBeLessThanOrEqual(1);
    }),
  );
});

test('orphans go to the emptiest, whatever the budget', () => {
  const { grants, releases } = plan(input([10, 4, 0], { orphans: 8, budget: 0 }));
  expect(sizes(grants)).toEqual({ m1: 2, m2: 6 });
  expect(sizes(releases)).toEqual({});
});

test('the fullest give first', () => {
  expect(sizes(plan(input([20, 30, 0], { budget: 12 })).releases)).toEqual({ m0: 1, m1: 11 });
});

test('moves under way are counted, so none is made twice', () => {
  const members = [{ releasing: range(5, 5) }];
  expect(plan(input([5, 0], { orphans: 5, members })).releases.size).toBe(0);
});

test('nothing moves to or from a member that must be left alone', () => {
  const { grants, releases } = plan(
    input([50, 0, 4, 0], { orphans: 2, members: [{ role: 'keep' }, { role: 'keep' }] }),
  );
  expect(sizes(grants)).toEqual({ m3: 2 });
  expect(sizes(releases)).toEqual({ m2: 1 });
});

test('only the newest revision receives, unless none of it can', () => {
  const old = { newestRevision: false };
  expect(sizes(plan(input([0, 9], { orphans: 4, members: [old] })).grants)).toEqual({ m1: 4 });
  expect(sizes(plan(input([0, 0], { orphans: 4, members: [old, { role: 'keep' }] })).grants)).toEqual({
    m0: 4,
  });
});

test('a member sheds its shards only when another can take them', () => {
  const members = [{ role: 'shed' }];
  expect(sizes(plan(input([4, 0], { members, budget: 0 })).releases)).toEqual({ m0: 4 });
  expect(plan(input([4], { members })).releases.size).toBe(0);
});
