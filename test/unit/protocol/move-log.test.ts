import { expect, test } from 'vitest';
import { MAX_MOVE_LINES, moveLogOf } from '../../../core/operator/move-log.js';
import { World } from './world.js';

/** The lines of every write that `change` leads to. */
function linesOf(world, change) {
  const lines = [];
  change();
  let before = world.assignments;
  const untilMs = world.nowMs + 30_000;
  world.runUntil(() => {
    if (world.assignments !== before) lines.push(...moveLogOf(before, world.decision).lines);
    before = world.assignments;
    return world.nowMs >= untilMs;
  });
  return lines;
}

test('a first grant, a rebalance and a failover each name the shards, the pods, the reason and the epoch', () => {
  const world = new World({}, []);
  expect(linesOf(world, () => world.addPod('a'))).toEqual([
    { shards: '0-7', count: 8, to: 'a', reason: 'unowned', epoch: world.status.lastEpoch },
  ]);
  expect(linesOf(world, () => world.addPod('b'))).toEqual([
    { shards: '4-7', count: 4, from: 'a', to: 'b', reason: 'rebalance', epoch: world.status.lastEpoch },
  ]);
  expect(linesOf(world, () => world.kill(world.a))).toEqual([
    { shards: '0-3', count: 4, from: 'a', to: 'b', reason: 'revoked', epoch: world.status.lastEpoch },
  ]);
  expect(linesOf(world, () => world.elect())).toEqual([]);
});

test('shards that wait for an owner are logged when they leave, and again when they arrive', () => {
  const world = new World({}, ['a']);
  const move = { shards: '0-7', count: 8, from: 'a', reason: 'drain' };
  expect(linesOf(world, () => world.putPod('a', { terminating: true }))).toEqual([move]);
  world.elect();
  expect(linesOf(world, () => world.addPod('b'))).toEqual([
    { ...move, to: 'b', epoch: world.status.lastEpoch },
  ]);
});

test('one more holder of a shard takes it from nobody, and two that give it up are both named', () => {
  const before = { lastEpoch: 1, owners: [{ pod: 'a' }] };
  const members = [{ pod: 'c', grants: new Map([[0, 2]]) }];
  const line = { shards: '0', count: 1, to: 'c', epoch: 2 };
  expect(moveLogOf(before, { members, freed: [] }).lines).toEqual([{ ...line, reason: 'fan_out' }]);
  const freed = ['a', 'b'].map((from) => ({ from, reason: 'drain', shards: [0] }));
  expect(moveLogOf(before, { members, freed }).lines).toEqual([
    { ...line, from: 'b', reason: 'drain' },
    { shards: '0', count: 1, from: 'a', reason: 'drain' },
  ]);
});

test.each([2, 1000])(
  '65,536 scattered shards that move among %d pods take a bounded log, which counts them all',
  (pods) => {
    const freed = Array.from({ length: pods }, (_, pod) => ({
      from: `old-${pod}`,
      reason: 'drain',
      shards: [],
    }));
    const members = Array.from({ length: pods }, (_, pod) => ({ pod: `new-${pod}`, grants: new Map() }));
    for (let shard = 0; shard < 65_536; shard++) {
      freed[shard % pods].shards.push(shard);
      members[Math.floor(shard / pods) % pods].grants.set(shard, 2);
    }
    const { lines, omitted } = moveLogOf({ lastEpoch: 1, owners: [] }, { members, freed });
    expect(lines.length).toBe(Math.min(pods ** 2, MAX_MOVE_LINES));
    expect(lines.reduce((sum, { count }) => sum + count, omitted?.count ?? 0)).toBe(65_536);
    for (const { shards, count } of lines) {
      expect(shards.length).toBeLessThan(1005);
      expect(shards.endsWith(',...')).toBe(shards.split(',').length < count);
    }
  },
);
