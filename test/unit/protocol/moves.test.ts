import { expect, test } from 'vitest';
import { logMoves } from '../../../core/resource/moves.js';
import { World } from './world.js';

const brief = (moves) => moves.map(({ from, reason, shards }) => `${from} ${reason} ${shards}`);

test('the status says why each shard last moved', () => {
  const world = new World({}, ['a']);
  world.addPod('b');
  world.run(1000);
  expect(brief(world.status.moves)).toEqual(['a rebalance 4-7']);
  world.addPod('c');
  world.run(2000);
  world.kill(world.b);
  world.run(20_000);
  expect(brief(world.status.moves)).toEqual(['b revoked 4-6', 'a rebalance 3', 'b rebalance 7']);
});

test('the log joins the parts of one handoff, and stays bounded', () => {
  let log;
  for (const shard of [1, 2, 3])
    log = logMoves(log, [{ from: 'a', reason: 'drain', shards: [shard] }], shard * 1000);
  expect(brief(log)).toEqual(['a drain 1-3']);
  for (let pod = 0; pod < 100; pod++) {
    const scattered = Array.from({ length: 200 }, (_, index) => index * 200 + pod);
    log = logMoves(
      log,
      [{ from: `p${pod}`, reason: 'drain', shards: pod % 2 ? scattered : [60_000 + pod] }],
      1e6,
    );
    expect(log[0].from).toBe(`p${pod}`);
    expect(log.length <= 24).toBe(true);
    expect(JSON.stringify(log).length < 12_000).toBe(true);
  }
});
