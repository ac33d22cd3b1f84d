import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeFailure, runSeeds } from './runner.js';

// test/model/seeds.test.ts goes on until every kind of fault has been met.
test.each([undefined, 'sdk', 'transfer'])('the first 10 seeds keep every promise (%s)', async (scenario) => {
  const { seeds, failures } = await runSeeds({ scenario, count: 10 });
  expect(failures.map((failure) => describeFailure(failure)).join('\n')).toBe('');
  expect(seeds).toBe(10);
});

test.each([undefined, 'sdk', 'transfer'])(
  'a seed tells the same story whatever ran before it (%s)',
  async (scenario) => {
    const traceOfLast = async (from, count) => {
      let last;
      await runSeeds({ scenario, from, count, traces: true, onResult: ({ trace }) => (last = trace) });
      return last;
    };
    const alone = await traceOfLast(4, 1);
    expect(await traceOfLast(1, 4)).toEqual(alone);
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
