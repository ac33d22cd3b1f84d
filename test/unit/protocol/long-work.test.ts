import { describe, expect, test } from 'vitest';
import { explainShard } from '../../../ui/rules/explain-shard.js';
import { EVERY_KEY } from '../../../core/member/work.js';
import { formatLink } from '../../../core/routing/chain.js';
import { World } from './world.js';

const ALL = [0, 1, 2, 3, 4, 5, 6, 7];

/** Pod a has all 8 shards. */
function alone(spec) {
  const world = new World(spec, ['a']);
  const { member } = world.a;
  const now = () => world.a.clockMs;
  const begin = (shard, key = 'k', joins = undefined) => member.hold(shard, now(), joins, key);
  const takes = (...work) => {
    const hold = begin(...work);
    hold?.end(now());
    return hold !== undefined;
  };
  const leave = () => {
    world.addPod('b');
    member.drain('terminating', now());
  };
  return { world, member, now, begin, takes, leave };
}

/** Begins a call of that length every 50 ms, as long as the shard admits it. Returns how long calls were held back at most. */
function flow({ world, now, begin }, shard, tookMs, isDone) {
  const calls = [];
  let [heldMs, longestMs] = [0, 0];
  world.runUntil(() => {
    const call = begin(shard, `k${now()}`);
    heldMs = call ? 0 : heldMs + 50;
    longestMs = Math.max(longestMs, heldMs);
    if (call) calls.push({ call, endsAtMs: now() + tookMs });
    while (calls[0]?.endsAtMs <= now()) calls.shift().call.end(now());
    return isDone();
  });
  return longestMs;
}

describe('balancing', () => {
  test.each(['LeastShards', 'Random', 'RoundRobin'])('by %s moves the idle shards', (strategy) => {
    const { world, begin } = alone({ placement: { strategy } });
    for (const shard of [1, 4, 6, 7]) begin(shard);
    world.run(6000);
    world.addPod('b');
    world.run(1000);
    expect(world.actors).toBe('babbabaa');
  });

  test('replaces a move whose shard turns out to be busy, and charges the budget once', () => {
    const { world, begin, takes } = alone({ rebalance: { intervalSeconds: 600, maxMoves: 1 } });
    begin(7);
    world.addPod('b');
    world.runUntil(() => world.status.counts.moving === 1);
    world.run(500);
    expect({ actors: world.actors, isServed: takes(7, 'other') }).toEqual({
      actors: 'aaaaaaaa',
      isServed: true,
    });
    world.run(30_000);
    expect(world.actors).toBe('aaaaaaba');
    expect(world.status.postponed).toBeUndefined();
  });

  test.each(['LeastShards', 'Random'])(
    'by %s postpones a move that finds no idle shard, for as long as it takes, and writes nothing meanwhile',
    (strategy) => {
      const { world, now, begin, takes } = alone({ placement: { strategy }, handoff: { timeoutSeconds: 2 } });
      const work = ALL.map((shard) => begin(shard));
      world.addPod('b');
      world.run(10_000);
      const { statusWrites } = world;
      const [waiting] = world.assignments.postponed;
      world.run(100_000);
      expect(world.statusWrites).toBe(statusWrites);
      expect(ALL.every((shard) => takes(shard, 'other'))).toBe(true);
      expect(world.assignments.postponed.size).toBe(4);
      expect(world.status.counts.moving).toBe(0);
      expect(world.condition('Balanced')).toMatchObject({ status: 'False', reason: 'Postponed' });
      expect(world.condition('HandoffsOnTime').status).toBe('True');
      expect(explainShard(world.assignments, waiting).blockedBy).toContain('postponed by long work');

      work[waiting].end(now());
      expect(world.runUntil(() => world.actors[waiting] === 'b')).toBeLessThan(500);
      expect(world.status.moves[0].reason).toBe('rebalance');
      for (const shard of ALL) if (shard !== waiting) work[shard].end(now());
      world.runUntil(() => world.condition('Balanced').status === 'True');
      world.run(100);
      expect([...world.actors].sort().join('')).toBe('aaaabbbb');
    },
  );

  test('takes a shard that falls idle in place of one that it had postponed', () => {
    const { world, now, begin } = alone();
    const work = ALL.map((shard) => begin(shard));
    world.addPod('b');
    world.run(10_000);
    work[0].end(now());
    world.run(10_000);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({
      actors: 'baaaaaaa',
      postponed: '5-7',
    });
  });

  test('calls a postponed move off when it is no longer wanted', () => {
    const { world, now, begin } = alone();
    const work = ALL.map((shard) => begin(shard));
    world.addPod('b');
    world.run(10_000);
    world.editSpec({ rebalance: { paused: true } });
    world.run(500);
    for (const each of work) each.end(now());
    world.run(10_000);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({ actors: 'aaaaaaaa' });
  });

  test('cuts nothing when the pod is briefly unready, or the leader changes', () => {
    const { world, begin } = alone({ handoff: { timeoutSeconds: 1 } });
    for (const shard of ALL) begin(shard);
    world.addPod('b');
    world.run(10_000);
    world.putPod('a', { ready: false });
    world.run(5000);
    world.putPod('a');
    world.elect();
    world.run(30_000);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({
      actors: 'aaaaaaaa',
      postponed: '4-7',
    });
  });

  test.each([
    ['a manual move', { maintenance: { moves: [{ shard: 3, pod: 'b' }] } }],
    ['a pin', { placement: { pins: [{ name: 'p', shards: [3], podLabels: { kind: 'b' } }] } }],
  ])('%s waits for long work too', (_name, spec) => {
    const { world, now, begin } = alone({ rebalance: { threshold: 8 }, handoff: { timeoutSeconds: 1 } });
    const work = begin(3);
    world.addPod('b');
    world.putPod('b', { labels: { app: 'x', kind: 'b' } });
    world.editSpec(spec);
    world.run(30_000);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({
      actors: 'aaaaaaaa',
      postponed: '3',
    });
    work.end(now());
    world.run(500);
    expect(world.actors).toBe('aaabaaaa');
  });

  test.each([
    ['a manual move', { maintenance: { moves: [{ shard: 0, pod: 'b' }] } }],
    ['a pin', { placement: { pins: [{ name: 'p', shards: [0], podLabels: { kind: 'b' } }] } }],
  ])('makes room for %s that is postponed, and then rests', (_name, spec) => {
    const world = new World({ shards: 6 }, ['a', 'b', 'c']);
    world.putPod('b', { labels: { app: 'x', kind: 'b' } });
    expect(world.actors).toBe('aabbcc..');
    world.a.member.hold(0, world.a.clockMs, undefined, 'k');
    world.run(6000);
    world.editSpec(spec);
    world.run(30_000);
    const { statusWrites } = world;
    world.run(60_000);
    expect(world.statusWrites).toBe(statusWrites);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({
      actors: 'aabacc..',
      postponed: '0',
    });
  });
});

describe('a flow of calls that never lets up', () => {
  const moving = () => {
    const pod = alone({ rebalance: { threshold: 8 } });
    pod.world.addPod('b');
    return { ...pod, move: () => pod.world.editSpec({ maintenance: { moves: [{ shard: 0, pod: 'b' }] } }) };
  };

  test.each([
    [100, 300],
    [500, 800],
    [1900, 2200],
  ])('of %i ms each lets its shard move, and waits no more than %i ms', (tookMs, mostMs) => {
    const pod = moving();
    const startMs = pod.now();
    const longestMs = flow(pod, 0, tookMs, () => {
      if (pod.now() === startMs + 3000) pod.move();
      return pod.world.actors[0] === 'b';
    });
    expect(longestMs).toBeLessThanOrEqual(mostMs);
    expect(pod.now() - startMs).toBeLessThan(10_000);
  });

  test('is not held back for long work', () => {
    const pod = moving();
    pod.begin(0);
    pod.world.run(200);
    pod.move();
    const startMs = pod.now();
    expect(flow(pod, 0, 100, () => pod.now() > startMs + 60_000)).toBe(0);
  });

  test('is held back for 100 ms by work that only turns out to be long', () => {
    const pod = moving();
    pod.begin(0);
    pod.member.drain('requested', pod.now());
    const startMs = pod.now();
    expect(flow(pod, 0, 50, () => pod.now() > startMs + 20_000)).toBe(100);
  });
});

test('a shard that has paused admits only what the work in it needs', () => {
  const { world, begin, takes, leave } = alone();
  for (const shard of [2, 4, 6]) begin(shard);
  leave();
  world.run(50);
  const from = (shard, key) => ({ kind: 'plain', chain: [formatLink('id', { shard, key })] });
  expect({
    call: takes(4, 'k'),
    session: takes(4, 'k', 'session'),
    ownHold: takes(4, 'k', 'hold'),
    otherHold: takes(4, 'other', 'hold'),
    ofOwnCall: takes(4, 'k', from(4, 'k')),
    ofOwnShardHandler: takes(4, 'k', from(4)),
    ofLowerShard: takes(4, 'k', from(2, 'k')),
    ofHigherShard: takes(4, 'k', from(6, 'k')),
  }).toEqual({
    call: false,
    session: true,
    ownHold: true,
    otherHold: false,
    ofOwnCall: true,
    ofOwnShardHandler: false,
    ofLowerShard: true,
    ofHigherShard: false,
  });
});

test('a shard whose sessions were used lately makes no call wait, to the last', () => {
  const { world, begin, takes, leave } = alone();
  begin(7, EVERY_KEY, 'session');
  leave();
  for (let ms = 0; ms < 26_000; ms += 50) {
    expect(takes(7, 'any')).toBe(true);
    world.run(50);
  }
});

describe('a leaving pod', () => {
  test('serves a busy shard until the deadline nears, then only the keys with work, and then cuts that', () => {
    const { world, member, now, begin, takes, leave } = alone();
    begin(7, 'busy');
    leave();
    const served = () => ['idle', 'busy'].filter((key) => takes(7, key));
    world.run(23_900);
    expect({ actors: world.actors, served: served() }).toEqual({
      actors: 'bbbbbbba',
      served: ['idle', 'busy'],
    });
    expect(member.workEndsAtMs(7) - now()).toBe(3100);
    world.run(200);
    expect(served()).toEqual(['busy']);
    expect(['idle', 'busy'].filter((key) => takes(7, key, 'hold'))).toEqual(['busy']);
    world.run(3000);
    expect(served()).toEqual([]);
    world.run(3200);
    expect(world.actors).toBe('bbbbbbbb');
  });

  test("does not let one key's later calls keep the shard", () => {
    const { world, member, now, begin, takes, leave } = alone();
    const first = begin(7, 'hot');
    leave();
    world.runUntil(() => !member.keeps(7, now()));
    world.run(50);
    const later = begin(7, 'hot');
    first.end(now());
    expect(takes(7, 'hot')).toBe(false);
    later.end(now());
    expect(world.a.events.at(-1)).toMatchObject({ shard: 7, type: 'releasing' });
  });

  test.each([
    [30, 8000],
    [30, 20_000],
    [120, 20_000],
    [3600, 20_000],
  ])('with %i s, shuts a shard that is never quiet in time for work of %i ms', (timeoutSeconds, tookMs) => {
    const pod = alone({ handoff: { timeoutSeconds } });
    const { world, now, begin } = pod;
    const work = [];
    let [leftAtMs, shutAtMs] = [];
    world.runUntil(() => {
      const hold = now() % 500 === 0 && !shutAtMs ? begin(7, `k${now()}`) : undefined;
      if (hold) work.push({ hold, endsAtMs: now() + tookMs });
      while (work[0]?.endsAtMs <= now()) work.shift().hold.end(now());
      if (now() === 30_000) {
        pod.leave();
        leftAtMs = now();
      }
      if (!pod.member.keeps(7, now())) shutAtMs ??= now();
      return world.actors[7] === 'b';
    }, 4_000_000);
    expect(work).toEqual([]);
    expect(now() - leftAtMs).toBeLessThan(timeoutSeconds * 900);
    expect(now() - shutAtMs).toBeLessThan(tookMs + 500);
    expect(shutAtMs - leftAtMs).toBeGreaterThanOrEqual(timeoutSeconds * 900 - 30_000);
  });

  test('shuts in time for its grace period, if that is shorter than the timeout, and cuts nothing for it', () => {
    const world = new World({ handoff: { timeoutSeconds: 300 } }, []);
    const { member } = world.addPod('a', { node: 'n' });
    world.runUntil(() => world.actors === 'aaaaaaaa');
    member.hold(7, world.a.clockMs, undefined, 'k');
    world.addPod('b');
    world.putPod('a', { terminating: true });
    expect(Math.round(world.runUntil(() => !member.keeps(7, world.a.clockMs)) / 1000)).toBe(24);
    world.run(60_000);
    expect(world.actors).toBe('bbbbbbba');
  });

  test('does not shut early for work that has stopped coming', () => {
    const { world, now, begin, takes, leave } = alone();
    const [, shorter] = [begin(7), begin(7)];
    leave();
    world.run(15_000);
    shorter.end(now());
    world.run(8000);
    expect(takes(7, 'idle')).toBe(true);
  });

  test('has its whole time for a move that was postponed before', () => {
    const { world, member, now, begin } = alone();
    for (const shard of ALL) begin(shard);
    world.addPod('b');
    world.run(60_000);
    expect(member.workEndsAtMs(7)).toBe(Infinity);
    world.editSpec({ maintenance: { drain: ['a'] } });
    expect(Math.round(world.runUntil(() => world.actors === 'bbbbbbbb') / 1000)).toBe(30);
    expect(member.keeps(7, now())).toBe(false);
  });

  test('that stays after all has no deadline', () => {
    const { world, member, now, begin } = alone();
    for (const shard of ALL) begin(shard);
    world.addPod('b');
    member.drain('requested', now());
    world.run(10_000);
    member.withdrawDrainRequest();
    world.run(60_000);
    expect({ actors: world.actors, postponed: world.status.postponed }).toEqual({
      actors: 'aaaaaaaa',
      postponed: '4-7',
    });
  });
});
