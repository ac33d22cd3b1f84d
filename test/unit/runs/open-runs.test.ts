import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addRanges } from '../../../core/runs/additions.js';
import { overlapping } from '../../../core/runs/bounds.js';
import { reserve } from '../../../core/runs/caps.js';
import { decideRun } from '../../../core/runs/decide.js';
import { knownRange } from '../../../core/runs/facts.js';
import { leaseLeftMs, withRenewalTime } from '../../../core/runs/lease-hint.js';
import { rangeObject } from '../../../core/runs/range-object.js';
import { parseRunSpec } from '../../../core/runs/spec.js';
import { digest } from '../../../runtime/digest.js';
import { caseCount } from '../../support/length.js';

const [A, B, OVER_A] = [
  { start: '10', end: '20' },
  { start: '20', end: '30' },
  { start: '08', end: '18' },
];

const runWith = (spec, counts = { created: 0, children: 0 }) => ({
  ...{ name: 'run', uid: 'uid', generation: 7 },
  spec: parseRunSpec({ set: 'set', keyEncoding: 'Hex', ...spec }),
  status: { phase: 'Active', admitted: true, openRanges: counts, ranges: { total: 0 }, conditions: [] },
});

function decide(run, ranges = []) {
  const facts = ranges.map((range) => [range.id, knownRange(rangeObject('ns', range)).facts]);
  const view = { nowMs: 0, wallMs: 0, unreadable: [], hasSet: true, digest, ranges: new Map(facts) };
  const { status, writes } = decideRun(run, view);
  return { ...status, created: writes.flatMap(({ range }) => range ?? []) };
}

const rootFor = (range) => decide(runWith({ openRanges: [range] })).created[0];

test('the overlapping parts are just those that share a key with another', () => {
  const key = fc.constantFrom('', '00', '01', '0100', '02', '03');
  const part = fc.record({ start: key, end: key }).filter(({ start, end }) => end === '' || start < end);
  const meet = (a, b) => (a.end === '' || b.start < a.end) && (b.end === '' || a.start < b.end);
  fc.assert(
    fc.property(fc.array(part, { maxLength: 5 }), (parts) => {
      const found = new Set(overlapping(parts).flatMap(({ earlier, later }) => [earlier, later]));
      for (const each of parts)
        expect(found.has(each)).toBe(parts.some((other) => other !== each && meet(each, other)));
    }),
    { numRuns: caseCount(400, 2000) },
  );
});

describe('the operator', () => {
  test('gives a range the same id wherever it stands in the list', () => {
    expect(decide(runWith({ openRanges: [B, A] }), [rootFor(A)]).created).toEqual([rootFor(B)]);
  });

  test('creates no range of an overlap, so that a lagging watch cannot lead to both', () => {
    const run = runWith({ openRanges: [OVER_A, A, B] });
    expect(decide(run)).toMatchObject({ reason: 'RangesRefused', created: [rootFor(B)] });
    expect(decide(run, [rootFor(A), rootFor(B)])).toMatchObject({
      message: expect.stringMatching(/^spec.openRanges.0 overlaps spec.openRanges.1\. /),
      ranges: { total: 2 },
      created: [],
    });
  });

  test('does not take a deleted range for a new one', () => {
    const run = runWith({ openRanges: [A, B] }, { created: 1, children: 0 });
    expect(decide(run)).toMatchObject({ reason: 'RangesDamaged', created: [] });
  });

  test('ends a stopped run only once it has seen every range halted', () => {
    const run = runWith({ openRanges: [A], stop: 'Cancelled' });
    const { reason, created } = decide(run);
    expect({ reason, created }).toMatchObject({ reason: 'Stopping', created: [{ halted: true }] });
    expect(decide(run, created).phase).toBe('Cancelled');
  });

  test("stamps the conditions with the run's generation, which kubectl wait compares", () => {
    expect(decide(runWith({ openRanges: [], sealed: true })).conditions[0]).toMatchObject({
      type: 'Complete',
      status: 'True',
      observedGeneration: 7,
    });
  });
});

test('additions and splits share the cap, even before the operator has counted either', () => {
  const run = runWith({ openRanges: [A], maxRanges: 4 }, { created: 1, children: 1 });
  const split = { range: '0', epoch: 1, after: 1, count: 2 };
  const reserved = { ...run, status: reserve(run.spec, run.status, split) };
  expect(() => addRanges(reserved, [B])).toThrow('spec.maxRanges');
  expect(() => reserve(addRanges(run, [B]), run.status, split)).toThrow('spec.maxRanges');
});

test.each([
  ['not UTF-8', [{ start: 'ff', end: '' }]],
  ['over 1024 characters', [{ start: '61'.repeat(1025), end: '' }]],
  ['not above its start', [{ start: '62', end: '61' }]],
  [
    'bytes of JSON',
    Array.from({ length: 200 }, (_, index) => {
      const start = Buffer.from(`${1000 + index}`).toString('hex');
      return { start, end: `${start}00`, metadata: 'm'.repeat(4096) };
    }),
  ],
])('an addition is refused as %s', (cause, parts) => {
  expect(() => addRanges(runWith({ openRanges: [], keyEncoding: 'Text' }), parts)).toThrow(cause);
});

test.each([
  { when: 'a second has passed', renewals: 3, wallMs: 6000, leftMs: 14_000 },
  { when: 'it has run out', renewals: 3, wallMs: 60_000, leftMs: 0 },
  { when: "the holder's clock is ahead", renewals: 3, wallMs: 0, leftMs: 15_000 },
  { when: 'a sidecar of 0.1.0 has renewed since', renewals: 4, wallMs: 60_000, leftMs: 15_000 },
])('a lease has $leftMs ms left when $when', ({ renewals, wallMs, leftMs }) => {
  const object = withRenewalTime({ metadata: {} }, { renewals: 3 }, 5000);
  expect(leaseLeftMs(object, { renewals, leaseSeconds: 15 }, wallMs)).toBe(leftMs);
});
