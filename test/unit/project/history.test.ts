import { expect, test } from 'vitest';
import { History } from '../../support/history.js';

function faultsIn(...intervals) {
  const history = new History();
  for (const [owner, epoch, startMs, endMs] of intervals)
    history.record({ shard: 0, owner, epoch, startMs, endMs });
  return history.violations().map(({ fault }) => fault);
}

test('the history checker passes a gap, and catches an overlap and a reused epoch', () => {
  expect(faultsIn(['a', 1, 0, 10], ['a', 1, 5, 12], ['b', 2, 13, 20])).toEqual([]);
  expect(faultsIn(['a', 1, 0, 10], ['a', 1, 2, 3], ['b', 2, 9, 20])).toEqual(['overlap']);
  expect(faultsIn(['a', 1, 0, 10], ['b', 1, 11, 20])).toEqual(['epoch']);
  expect(faultsIn(['a', 1, 0, 10], ['b', 2, 11, 20], ['a', 1, 21, 22])).toEqual(['epoch']);
});
