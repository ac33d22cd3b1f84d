import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MAX_COPIED_RESPONSE_BYTES, MAX_SESSIONS } from '../../../core/limits.js';
import { Allowance } from '../../../core/routing/allowance.js';
import { Budget } from '../../../core/routing/budget.js';
import { roomForSubscriptions, roomToWait, roomUnderWay } from '../../../core/routing/capacity.js';
import { streamCutAtMs } from '../../../core/routing/streams.js';
import { SessionTable } from '../../../core/sessions/table.js';
import { caseCount } from '../../support/length.js';

/** Takes until it is refused. Returns how many it got. */
function fill(budget, claimantOf, bytes = 0) {
  for (let count = 0; ; count++) {
    try {
      budget.take(claimantOf(count), bytes);
    } catch ({ code }) {
      expect(code).toBe('overloaded');
      return count;
    }
  }
}
const oneKey = () => ({ destination: 'a', key: 'hot' });
const oneDestination = (count) => ({ destination: 'a', key: `${count}` });

test.each([
  ['calls under way', roomUnderWay({ maxCalls: 1530, bufferBytes: 0 }), 2 / 3, 1 / 2],
  ['waiting calls', roomToWait({ bufferCalls: 1530, bufferBytes: 1 }), 4 / 5, 2 / 3],
  ['subscriptions', roomForSubscriptions({ maxSubscriptions: 1530 }), 16 / 17, 8 / 9],
])('of %s, one destination and one key get their shares', (_what, limits, ofDestination, ofKey) => {
  const taken = [oneDestination, oneKey].map((claimantOf) => fill(new Budget('here', limits), claimantOf));
  expect(taken).toEqual([Math.round(1530 * ofDestination), Math.round(1530 * ofKey)]);
});

test('a hot key leaves room for its neighbours, and slow destinations for the next', () => {
  const budget = new Budget('here', roomUnderWay({ maxCalls: 2400, bufferBytes: 0 }));
  const others = ['b', 'c', 'd'].map((destination) => (count) => ({
    destination,
    key: `${destination}${count}`,
  }));
  expect([oneKey, oneDestination, ...others].map((each) => fill(budget, each))).toEqual([
    1200, 400, 534, 178, 59,
  ]);
});

test('bytes are shared as calls are, though a first call may take them all', () => {
  const limits = { calls: 1e6, bytes: 1000, shareFactor: 2 };
  expect([10, 1000].map((bytes) => fill(new Budget('here', limits), oneKey, bytes))).toEqual([50, 1]);
});

test('a budget is never passed, and has all its shares again when every call has ended', () =>
  fc.assert(
    fc.property(
      fc.array(fc.tuple(fc.nat(3), fc.nat(900), fc.nat(40), fc.boolean()), { minLength: 600 }),
      (steps) => {
        const [budget, held] = [new Budget('here', { calls: 30, bytes: 500, shareFactor: 2 }), []];
        for (const [destination, key, bytes, ends] of steps) {
          if (ends) held.shift()?.();
          try {
            held.push(budget.take({ destination: `${destination}`, key: `${key}` }, bytes));
          } catch ({ code }) {
            expect(code).toBe('overloaded');
          }
          expect(budget.calls <= 30 && budget.bytes <= 500).toBe(true);
        }
        for (const release of held) release();
        expect(fill(budget, () => ({ destination: '0', key: '0' }))).toBe(15);
      },
    ),
    { numRuns: caseCount(5, 20) },
  ));

test("one key's answers take half of the room for copies", () => {
  const allowance = new Allowance();
  const [first, second] = [allowance.share('hot'), allowance.share('hot')];
  const half = MAX_COPIED_RESPONSE_BYTES / 2;
  expect(first.take(half)).toBe(true);
  expect(second.take(half)).toBe(false);
  expect(allowance.share('other').take(half)).toBe(true);
  first.release();
  expect(second.take(half)).toBe(true);
});

test('one key cannot open all sessions', () => {
  const table = new SessionTable(() => undefined);
  while (!table.hasItsShare('hot'))
    table.open({ handle: `${table.size}`, id: `${table.size}`, key: 'hot', shard: 0 }, 0);
  expect(table.size).toEqual(Math.ceil((MAX_SESSIONS * 8) / 9));
  expect(table.hasItsShare('other')).toBe(false);
  table.endAll('idle');
  expect(table.hasItsShare('hot')).toBe(false);
});

test.each([
  [undefined, Infinity, 0, Infinity],
  [undefined, 27_000, 0, 27_000],
  [undefined, 27_000, 27_000, 27_250],
  [5, 27_000, 0, 5000],
  [5, 27_000, 10_000, 15_000],
  [5, 27_000, 25_000, 27_000],
  [0, Infinity, 0, 250],
])(
  'with streamSeconds %s and an end at %d ms, a stream since %d ms is cut at %d',
  (streamSeconds, streamsEndAtMs, sinceMs, atMs) =>
    expect(streamCutAtMs({ streamSeconds, streamsEndAtMs }, sinceMs)).toBe(atMs),
);

test.each([
  ['calls under way', roomUnderWay({ maxCalls: 1200, bufferBytes: 0 }), 1 / 2],
  ['waiting calls', roomToWait({ bufferCalls: 1200, bufferBytes: 1 }), 1 / 2],
  ['subscriptions', roomForSubscriptions({ maxSubscriptions: 1200 }), 3 / 4],
])("of %s, strangers get their part, and none of the app's own shares", (_what, limits, part) => {
  const budget = new Budget('here', limits);
  const taken = fill(budget, (count) => ({
    destination: `${count}`,
    key: 'hot' + count,
    isFromIngress: true,
  }));
  expect(taken).toBe(1200 * part);
  expect(fill(budget, () => ({ destination: '0', key: 'hot0' }))).toBeGreaterThanOrEqual((1200 - taken) / 2);
});

test('strangers leave room even in a budget that a slow pod has nearly filled, and give back all that they took', () => {
  const budget = new Budget('here', roomUnderWay({ maxCalls: 1200, bufferBytes: 0 }));
  const stranger = (count) => ({ destination: `to ${count}`, key: undefined, isFromIngress: true });
  const slow = Array.from({ length: 790 }, (_, count) => budget.take(oneDestination(count), 0));
  const taken = fill(budget, stranger);
  expect(1200 - budget.calls).toBeGreaterThan(100);
  // The refusals above must have left nothing behind in the strangers' own budget.
  for (const release of slow) release();
  expect(taken + fill(budget, (count) => stranger(count + 1200))).toBe(600);
});
