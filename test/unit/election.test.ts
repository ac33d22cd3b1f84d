import { expect, test } from 'vitest';
import { Election } from '../../core/operator/election.js';

let version = 0;
const candidate = (identity) => new Election({ namespace: 'ns', name: 'leader' }, identity, 10);
const stored = (lease) => ({ ...lease, metadata: { ...lease.metadata, resourceVersion: `${++version}` } });

function claim(election, nowMs, wallMs = 1000) {
  const lease = stored(election.claim({ nowMs, wallMs }));
  election.claimed(lease, nowMs, nowMs);
  return lease;
}

test('a leader stops before a rival may start, and the term rises', () => {
  const [a, b] = [candidate('a'), candidate('b')];
  b.observe(claim(a, 0), 0);
  expect([a.leadsUntilMs, b.nextWriteAtMs()]).toEqual([8500, 10_000]);
  expect(a.tenure(8499)).toMatchObject({ term: 1000, tookOver: false });
  expect(a.tenure(8500)).toBeUndefined();
  claim(b, 10_000, 5);
  expect(b.tenure(10_000)).toMatchObject({ term: 1001, tookOver: true });
});

test('a renewal keeps the term, and a lapse does not', () => {
  const a = candidate('a');
  claim(a, 0);
  claim(a, 2500, 9999);
  expect(a.tenure(2500).term).toBe(1000);
  claim(a, 60_000);
  expect(a.tenure(60_000).term).toBe(1001);
});

test('a resignation lets a rival start at once', () => {
  const [a, b] = [candidate('a'), candidate('b')];
  claim(a, 0);
  b.observe(stored(a.resign()), 1);
  expect([a.tenure(1), b.nextWriteAtMs(), b.resign()]).toEqual([undefined, -Infinity, undefined]);
});

test('a later term in a status ends the tenure, and the next term is above it', () => {
  const a = candidate('a');
  claim(a, 0);
  a.exceed(5000);
  expect(a.tenure(1)).toBeUndefined();
  claim(a, 2);
  expect(a.tenure(2).term).toBe(5001);
});
