import { expect, test } from 'vitest';
import { pauseAfterWriteMs } from '../../../core/operator/pacing.js';

test('only a large set pauses between status writes, and for 2 s at most', () => {
  const sizes = [
    [4096, 10],
    [65_536, 100],
    [400_000, 1000],
  ];
  expect(sizes.map((size) => Math.round(pauseAfterWriteMs(...size)))).toEqual([0, 98, 2000]);
});

test('while state moves, the pause grows with the shards too', () => {
  expect([256, 4096, 65_536].map((shards) => Math.round(pauseAfterWriteMs(4096, 2, shards)))).toEqual([
    0, 102, 1638,
  ]);
});
