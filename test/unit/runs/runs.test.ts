import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { evenBounds, tiles } from '../../../core/runs/bounds.js';
import { isOutstanding, reserve } from '../../../core/runs/caps.js';
import { change, claim } from '../../../core/runs/changes.js';
import { decideRun } from '../../../core/runs/decide.js';
import { knownRange } from '../../../core/runs/facts.js';
import { checkWrite } from '../../../core/runs/invariants.js';
import { FinishedPrefix } from '../../../core/runs/prefix.js';
import { newRange, unpublishedRanges } from '../../../core/runs/range.js';
import { rangeObject, readRange } from '../../../core/runs/range-object.js';
import { parseRunSpec } from '../../../core/runs/spec.js';
import { expire, halt, markPublished, unpark } from '../../../core/runs/admin-changes.js';
import { digest } from '../../../runtime/digest.js';
import { caseCount } from '../../support/length.js';

const caller = (worker = 'w', set = 'set') => ({ set, digest, holder: { pod: 'p', podUid: 'u', worker } });
const fresh = (bounds = { start: '10', end: '90' }) =>
  newRange(
    { run: 'run', runUid: 'uid', set: 'set', leaseSeconds: 10, epoch: 0 },
    { id: '0', state: 'Active', ...bounds },
  );
const held = (range = fresh()) => claim(range, `claim ${range.epoch}`, caller(), 1000).next;
let operations = 0;
const callFor = (range, kind, fields) => ({
  kind,
  epoch: range.epoch,
  operation: `${++operations}`,
  ...fields,
});

function apply(range, kind, fields) {
  const { next } = change(range, callFor(range, kind, fields), caller(), true);
  checkWrite(range, next);
  return next;
}

function codeOf(action) {
  try {
    action();
  } catch ({ code }) {
    return code;
  }
}

test('even ranges tile the key space, however many there are', () => {
  expect(evenBounds(4).map(({ start }) => start)).toEqual(['', '40', '80', 'c0']);
  for (const count of [1, 2, 3, 255, 257, 4096])
    expect(tiles(evenBounds(count), [{ start: '', end: '' }])).toBe(true);
});

test('parts tile a range just when each key is in one of them', () => {
  const key = fc.constantFrom('', '00', '01', '0100', '02');
  const bounds = fc.record({ start: key, end: key });
  const count = (parts, key) =>
    parts.filter(({ start, end }) => key >= start && (end === '' || key < end)).length;
  const keys = ['', '00', '01', '0100', '02'];
  fc.assert(
    fc.property(fc.array(bounds, { maxLength: 3 }), bounds, (parts, whole) => {
      fc.pre(keys.some((key) => count([whole], key)));
      const isExact = keys.every((key) => count(parts, key) === count([whole], key));
      expect(tiles(parts, [whole])).toBe(
        isExact && parts.every((part) => keys.some((key) => count([part], key))),
      );
    }),
    { numRuns: caseCount(1000, 5000) },
  );
});

test('the checks come in order: tenant, repeat, final state, epoch, expiry, owner', () => {
  const range = held();
  const first = callFor(range, 'renew');
  const done = apply(change(range, first, caller(), true).next, 'complete');
  const stale = callFor(range, 'renew', { epoch: 1 });
  const attempts = [
    [done, first, caller('other', 'elsewhere'), false],
    [done, first, caller('other'), false],
    [done, stale, caller('other'), false],
    [halt(range), stale, caller('other'), false],
    [range, stale, caller('other'), false],
    [range, first, caller('other'), false],
    [range, first, caller('other'), true],
    [range, first, caller(), true],
  ];
  expect(attempts.map((args) => codeOf(() => change(...args)))).toEqual([
    ...[
      'not_found',
      'operation_conflict',
      'range_ended',
      'run_ended',
      'stale_epoch',
      'lease_expired',
      'not_owner',
    ],
    undefined,
  ]);
});

test('the last 16 operations are remembered, and a split for ever', () => {
  let range = held();
  const [split, checkpoint] = [
    callFor(range, 'split-residual', { at: '50' }),
    callFor(range, 'checkpoint', { cursor: { key: '20', token: 't' } }),
  ];
  for (const call of [split, checkpoint]) range = change(range, call, caller(), true).next;
  const isRepeat = (call) => !change(range, call, caller(), true).next;
  for (let count = 0; count < 15; count++) range = apply(range, 'renew');
  expect(isRepeat({ ...checkpoint, cursor: { token: 't', key: '20' } })).toBe(true);
  range = apply(range, 'renew');
  expect(isRepeat(checkpoint)).toBe(false);
  expect(isRepeat(split)).toBe(true);
  expect(range.operations.length).toBe(16);
  expect(codeOf(() => isRepeat({ ...split, at: '40' }))).toBe('operation_conflict');
});

describe('a split', () => {
  const children = (...cuts) => cuts.slice(1).map((end, index) => ({ start: cuts[index], end }));

  test('hands the cursor on, under ids that depend on nothing else', () => {
    const split = apply(held(), 'split-replace', {
      cursor: { key: '30' },
      children: children('10', '30', '50', '90').reverse(),
    });
    expect(
      unpublishedRanges(split).map(({ id, state, cursor, epoch }) => [id, state, cursor?.key, epoch]),
    ).toEqual([
      [digest('0/0').slice(0, 16), 'Done', undefined, 1000],
      [digest('0/1').slice(0, 16), 'Active', '30', 1000],
      [digest('0/2').slice(0, 16), 'Active', undefined, 1000],
    ]);
  });

  test.each([
    ['one child', children('10', '90')],
    ['an empty child', children('10', '10', '90')],
    ['a short end', children('10', '20', '80')],
    ['an unbounded end', children('10', '20', '')],
    ['an overlap', [...children('10', '50'), ...children('40', '90')]],
    [
      '257 children',
      children(
        '10',
        ...Array.from({ length: 256 }, (_, index) => `20${index.toString(16).padStart(2, '0')}`),
        '90',
      ),
    ],
  ])('with %s is refused', (_, parts) => {
    expect(codeOf(() => apply(held(), 'split-replace', { children: parts }))).toBe('bad_split');
  });

  test('gives a range 1,024 children at most', () => {
    let range = held();
    for (let index = 1024; index > 0; index--) {
      range = apply(range, 'split-residual', { at: `20${index.toString(16).padStart(4, '0')}` });
      range = markPublished(range, new Set([range.unpublished[0].id]));
    }
    expect(codeOf(() => apply(range, 'split-residual', { at: '11' }))).toBe('too_many_ranges');
    expect(JSON.stringify(range).length).toBeLessThan(160 * 1024);
  });

  test('waits while too much is unpublished', () => {
    let range = held();
    const splitAll = () => {
      for (let at = 0x89; ; at--)
        range = apply(range, 'split-residual', { at: at.toString(16), metadata: 'x'.repeat(4096) });
    };
    expect(codeOf(splitAll)).toBe('overloaded');
    expect(range.unpublished.length).toBe(62);
  });

  test('keeps its room until the operator has counted it, or it can no longer be written', () => {
    const wanted = { range: '0', epoch: 5, after: 0, count: 2 };
    const status = reserve({ maxRanges: 5 }, { ranges: { total: 2 } }, wanted);
    expect(reserve({ maxRanges: 5 }, status, wanted)).toBeUndefined();
    expect(codeOf(() => reserve({ maxRanges: 5 }, status, { ...wanted, range: '1' }))).toBe(
      'too_many_ranges',
    );
    const views = [
      [4, 'Available', 0],
      [5, 'Working', 0],
      [5, 'Split', 2],
      [5, 'Available', 0],
      [6, 'Working', 0],
    ];
    expect(
      views.map(([epoch, detailedState, children]) =>
        isOutstanding(wanted, { epoch, detailedState, children }),
      ),
    ).toEqual([true, true, false, false, false]);
  });
});

test('leases that run out park a range only if they come in a row, and not through an outage', () => {
  const lapse = (range, maxRetries) => expire(range, { ...range, maxRetries });
  const once = lapse(held(), 1);
  expect(expire(apply(held(), 'renew'), { ...held(), maxRetries: 1 })).toBeUndefined();
  expect(lapse(apply(held(once), 'checkpoint', { cursor: { key: '11' } }), 1).state).toBe('Active');
  expect(lapse(held(once), undefined)).toMatchObject({ state: 'Active', retries: 1, holder: undefined });
  const parked = lapse(held(once), 1);
  expect(parked).toMatchObject({ state: 'Parked', parked: { reason: 'Poisoned' } });
  const order = { epoch: parked.epoch, operation: 'unpark' };
  const { next } = unpark(parked, order, 0, digest);
  expect(next.state).toBe('Active');
  expect(next.retries).toBe(0);
  expect(next.epoch).toEqual(parked.epoch + 1);
  expect(unpark(next, order, 0, digest).next).toBeUndefined();
});

test.each([
  ['the epoch only rises', { epoch: 1 }],
  ['the cursor never goes back', { cursor: { key: '11' } }],
  ['the cursor never goes back', { cursor: undefined }],
  ['the cursor is inside the range', { cursor: { key: '90' } }],
  ['no key is lost or doubled', { end: '80' }],
  ['a new holder has a new epoch', { holder: caller('other').holder }],
  ['only an Active range of a live run is held', { state: 'Done' }],
])('a write is stopped unless %s', (rule, edit) => {
  const range = apply(held(), 'checkpoint', { cursor: { key: '20' } });
  expect(() => checkWrite(range, { ...range, ...edit })).toThrow(rule);
});

test('a finished range cannot come back, and a damaged one is not read', () => {
  const done = apply(held(), 'complete');
  expect(() => checkWrite(done, { ...done, state: 'Active' })).toThrow('an ended range does not change');
  for (const edit of [{ formatVersion: 2 }, { end: 'secret' }, { end: '10' }, { id: '1' }]) {
    const object = { ...rangeObject('ns', done), spec: { ...done, ...edit } };
    expect(() => readRange(object)).toThrow(/^ShardRange run.0 is unreadable: (?!.*secret)/);
  }
});

test('a range stays small through any number of checkpoints', () => {
  let range = held();
  for (let index = 0; index < 1000; index++)
    range = apply(range, 'checkpoint', { cursor: { key: `20${index.toString(16).padStart(4, '0')}` } });
  expect(JSON.stringify(rangeObject('ns', range)).length).toBeLessThan(3000);
});

describe('the operator', () => {
  const run = {
    name: 'run',
    uid: 'uid',
    spec: parseRunSpec({ set: 'set', evenRanges: 1, leaseSeconds: 10 }),
  };
  const whole = held(fresh({ start: '', end: '' }));
  const decide = (ranges, view) =>
    decideRun(
      { ...run, status: { phase: 'Active', admitted: true, ranges: { total: 1 }, conditions: [] } },
      {
        ...{ nowMs: 0, wallMs: 0, watchingSinceMs: -1, unreadable: [], hasSet: true, ...view },
        ranges: new Map(
          ranges.map((range) => [
            range.id,
            { ...knownRange(rangeObject('ns', range)).facts, renewedAtMs: 0 },
          ]),
        ),
      },
    );

  test('waits a whole lease from when it saw the renewal, or from the end of its own outage', () => {
    expect(decide([whole], { nowMs: 9999 })).toMatchObject({ writes: [], wakeAtMs: 10_000 });
    expect(decide([whole], { nowMs: 10_000 }).writes).toMatchObject([{ expiry: { maxRetries: 5 } }]);
    expect(decide([whole], { nowMs: 10_000, watchingSinceMs: 5000 })).toMatchObject({
      writes: [],
      wakeAtMs: 15_000,
    });
    expect(
      decide([whole], { nowMs: 15_000, watchingSinceMs: 5000 }).writes[0].expiry.maxRetries,
    ).toBeUndefined();
  });

  test('calls a run Done only when its children are, and they cover the manifest', () => {
    const parent = apply(apply(whole, 'split-residual', { at: '80' }), 'complete');
    const child = apply(held(unpublishedRanges(parent)[0]), 'complete');
    const published = markPublished(parent, new Set([child.id]));
    const outcomes = [[parent], [published], [published, { ...child, start: '81' }], [published, child]];
    expect(outcomes.map((ranges) => decide(ranges).status.reason)).toEqual([
      'Working',
      'RangesDamaged',
      'RangesDamaged',
      'AllRangesDone',
    ]);
  });
});

test('the prefix ends at the last item before which nothing is unfinished', () => {
  fc.assert(
    fc.property(fc.shuffledSubarray([0, 1, 2, 3, 4, 5]), (order) => {
      const prefix = new FinishedPrefix();
      const finishes = [0, 1, 2, 3, 4, 5].map((item) => prefix.begin(item));
      const end = order.reduce((last, item) => finishes[item]() ?? last, -1);
      expect(end + 1).toBe([0, 1, 2, 3, 4, 5, 6].find((item) => !order.includes(item)));
    }),
  );
});
