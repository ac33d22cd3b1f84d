import { expect, test } from 'vitest';
import { START_RESULTS } from '../../core/resource/transfers.js';
import { FAULTS } from '../sim/faults.js';
import { JOB_FAULTS } from '../sim/job.js';
import { describeFailure, runSeeds } from '../sim/runner.js';
import { PLANNED_CHANGES, SDK_FAULTS } from '../sim/sdk/changes.js';
import { HANDLER_FAULTS } from '../sim/transfer/app.js';
import * as transfer from '../sim/transfer/changes.js';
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

test('400 seeds of the SDK keep every promise, and meet every fault', async () => {
  const { seeds, failures, counts } = await runSeeds({ scenario: 'sdk', count: 400 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(400);
  const prefixed = (prefix, kinds) => kinds.split(', ').map((kind) => `${prefix} ${kind}`);
  const reached = [
    ...Object.keys(PLANNED_CHANGES),
    ...Object.keys(SDK_FAULTS),
    ...prefixed('sent:', 'ask, keyed, routed'),
    ...prefixed(
      'outcome:',
      'reply, rejected, aborted, entity_failed, outcome_unknown, call_cycle, bad_request',
    ),
    ...prefixed('entity stops:', 'released, lost, idle, evicted, passivated, crashed, deleted'),
    ...prefixed('shard handler asks:', 'loop, flush'),
    ...prefixed('cycle:', 'a ring, a mutual wait, too deep'),
    ...prefixed('commit in doubt that', 'lands, is lost'),
    ...prefixed('store refuses:', 'not_owner, storage_failed'),
    ...['stuck handler', 'overdue handler', 'flush', 'repeat', 'first layout again', 'result: warm'],
  ];
  expect(reached.filter((kind) => !counts[kind])).toEqual([]);
});

test('120 seeds of state transfer keep every promise, and meet every fault', async () => {
  const { seeds, failures, counts } = await runSeeds({ scenario: 'transfer', count: 120 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(120);
  const reached = [
    ...Object.keys(transfer.PLANNED_CHANGES),
    ...Object.keys(transfer.TRANSFER_FAULTS),
    ...Object.entries(HANDLER_FAULTS).flatMap(([method, faults]) =>
      faults.map((fault) => `${fault} ${method}`),
    ),
    ...Object.keys(START_RESULTS).map((result) => `result: ${result}`),
    ...['warm start', 'cold start', 'repeat', 'sidecar of 0.1.0'],
  ];
  expect(reached.filter((kind) => !counts[kind])).toEqual([]);
});
