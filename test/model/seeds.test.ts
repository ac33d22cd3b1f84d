import { expect, test } from 'vitest';
import { FAULTS } from '../sim/faults.js';
import { JOB_FAULTS } from '../sim/job.js';
import { describeFailure, runSeeds } from '../sim/runner.js';
import * as sdk from '../sim/sdk/coverage.js';
import * as transfer from '../sim/transfer/coverage.js';
import { PLACEMENT_FAULTS } from '../sim/placement-edits.js';

test('500 seeds keep every promise, and meet every fault', async () => {
  const { seeds, failures, counts } = await runSeeds({ count: 500 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(500);
  const reached = [
    ...Object.keys(FAULTS),
    ...Object.keys(PLACEMENT_FAULTS),
    ...['idle', 'lifetime', 'shard_lost'].map((reason) => `session ended by ${reason}`),
    'session call in a handoff',
    'shared grant',
    'restore',
    'vouch',
    'revocation',
    'stale token refused',
    'witnesses declared stopped',
    'node deleted',
    'node out of service',
  ];
  expect(reached.filter((kind) => !counts[kind])).toEqual([]);
});

test('80 seeds of runs keep every promise, and meet every fault', async () => {
  const { seeds, failures, counts } = await runSeeds({ scenario: 'run', count: 80 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(80);
  const reached = [
    ...Object.keys(JOB_FAULTS),
    ...['split-replace', 'split-residual', 'unpark', 'run Done', 'run Cancelled', 'range Poisoned'],
    'refused: too_many_ranges',
    ...['addition stored', 'addition too_many_ranges', 'addition run_ended', 'seal stored'],
  ];
  expect(reached.filter((kind) => !counts[kind])).toEqual([]);
});

test.each([
  ['sdk', sdk],
  ['transfer', transfer],
])('the seeds of %s keep every promise, and meet every fault', async (scenario, { SEED_COUNT, EVENTS }) => {
  const { seeds, failures, counts } = await runSeeds({ scenario, count: SEED_COUNT });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(SEED_COUNT);
  expect(EVENTS.filter((kind) => !counts[kind])).toEqual([]);
});
