import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeFailure, runSeeds, seedsOf } from './runner.js';

/** The trace of the last of these seeds, which must all pass. */
async function traceOfLast(scenario, from, count) {
  let last;
  const onResult = ({ trace }) => (last = trace);
  const { seeds, failures } = await runSeeds({
    seeds: seedsOf(scenario, from, count),
    traces: true,
    onResult,
  });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(count);
  return last;
}

// test/model/seeds.test.ts runs enough seeds that every kind of fault is met.
test.each([undefined, 'sdk', 'transfer'])(
  'the first 4 seeds keep every promise, and the last has the same trace when it runs alone (%s)',
  async (scenario) => {
    const alone = await traceOfLast(scenario, 4, 1);
    expect(await traceOfLast(scenario, 1, 4)).toEqual(alone);
    expect(alone.join('\n')).toContain('FAULT');
  },
);

test.each([
  'checker.js',
  'placement-checker.js',
  'run-checker.js',
  'sdk/call-checker.js',
  'sdk/state-checker.js',
  'transfer/call-checker.js',
  'transfer/state-checker.js',
  'transfer/time-checker.js',
])('%s shares no code with the product', (file) => {
  expect(readFileSync(new URL(file, import.meta.url), 'utf8')).not.toMatch(/^import\b|\bimport\(/m);
});
