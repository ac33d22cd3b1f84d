import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FAULTS } from './faults.js';
import { JOB_FAULTS } from './job.js';
import { describeFailure, runSeeds } from './runner.js';
import { WISH_FAULTS } from './wishes.js';

test('500 seeds keep every promise, and meet every fault', async () => {
  const { seeds, failures, counts } = await runSeeds({ count: 500 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(500);
  const reached = [
    ...Object.keys(FAULTS),
    ...Object.keys(WISH_FAULTS),
    ...['idle', 'lifetime', 'shard_lost'].map((reason) => `session ended by ${reason}`),
    'session call in a handoff',
    'shared grant',
    ...Object.keys(JOB_FAULTS),
    ...['split-replace', 'split-residual', 'unpark', 'run Done', 'run Cancelled', 'range Poisoned'],
    'refused: too_many_ranges',
    'restore',
    'vouch',
    'revocation',
    'stale token refused',
    'witnesses declared stopped',
  ];
  expect(reached.filter((kind) => !counts[kind])).toEqual([]);
});

test('a seed tells the same story whatever ran before it', async () => {
  const traceOfLast = async (from, count) => {
    let last;
    await runSeeds({ from, count, traces: true, onResult: ({ trace }) => (last = trace) });
    return last;
  };
  const alone = await traceOfLast(4, 1);
  expect(await traceOfLast(1, 4)).toEqual(alone);
  expect(alone.join('\n')).toContain('FAULT');
});

test.each(['checker.js', 'wishes-checker.js', 'run-checker.js'])(
  '%s shares no code with the product',
  (file) => {
    expect(readFileSync(new URL(file, import.meta.url), 'utf8')).not.toMatch(/^import\b|\bimport\(/m);
  },
);
