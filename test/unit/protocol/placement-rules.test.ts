import { describe, expect, test } from 'vitest';
import { explainShard } from '../../../ui/rules/explain-shard.js';
import { readAssignments } from '../../../core/resource/assignments.js';
import { World } from './world.js';

const reasonOf = (world, type) => world.condition(type).reason;
const story = (world, shard) => explainShard(readAssignments(world.set), shard);

function expectSilence(world, durationMs = 30_000) {
  const { statusWrites } = world;
  world.run(durationMs);
  expect(world.statusWrites).toBe(statusWrites);
}

describe('the restart grace', () => {
  function afterExitOfA(podFields = {}) {
    const world = new World({ placement: { restartGraceSeconds: 20 } }, ['a', 'b', 'c']);
    for (const name of 'abc') world.putPod(name, podFields);
    world.putPod('a', { ...podFields, terminating: true });
    world.a.member.drain('exiting', world.a.clockMs);
    world.runUntil(() => world.a.member.hasLeft);
    world.kill(world.a);
    world.pods.delete('a');
    world.run(1000);
    return world;
  }

  test('gives a pod of the same name its own shards, and moves no other', () => {
    const world = afterExitOfA();
    expect(world.actors).toBe('...bbbcc');
    expect(story(world, 0).blockedBy).toBe('Shards wait up to 20 s for a to come back.');
    world.run(10_000);
    world.addPod('a');
    world.run(5000);
    expect(world.actors).toBe('aaabbbcc');
    expect(world.status.moves.map(({ from }) => from)).toEqual(['a']);
  });

  test('ends on time, or with the leader', () => {
    const world = afterExitOfA();
    expect(world.runUntil(() => !world.actors.includes('.'))).toSatisfy((ms) => ms > 18_000 && ms < 20_000);
    const other = afterExitOfA();
    other.elect();
    expect(other.runUntil(() => !other.actors.includes('.'))).toBeLessThan(3000);
  });

  test('does not wait for a name that a Deployment will never use again', () => {
    expect(afterExitOfA({ controller: { kind: 'ReplicaSet' } }).actors).not.toContain('.');
  });
});

test('a drain and a cordon show in the status, and end when they are lifted', () => {
  const world = new World({ placement: { avoidCordonedNodes: true } }, ['a', 'b', 'c']);
  world.putPod('b', { node: 'n' });
  world.nodes = { cordoned: new Set(['n']) };
  world.editSpec({ maintenance: { drain: ['a'] } });
  world.runUntil(() => world.actors === 'cccbbbcc');
  expect(world.status.members.map(({ state }) => state)).toEqual(['Drained', 'Cordoned', undefined]);
  expect(world.status.moves[0].reason).toBe('drain');
  expectSilence(world);

  world.editSpec({ maintenance: { drain: ['a', 'c'] } });
  world.run(1000);
  expect(world.actors).toBe('cccbbbcc');
  expect(story(world, 0).blockedBy).toBe('No other pod can take the shards of c, so they stay.');
  world.editSpec({ maintenance: {} });
  world.runUntil(() => world.actors.includes('a') && reasonOf(world, 'Balanced') === 'Even');
  expect(reasonOf(world, 'ConstraintsMet')).toBe('NoneUnmet');
});

test('nodes that cannot be read are a condition, and stop nothing', () => {
  const world = new World({ placement: { avoidCordonedNodes: true } });
  world.nodes = { cordoned: new Set(), fault: 'forbidden' };
  world.addPod('c');
  world.run(6000);
  expect(reasonOf(world, 'ConstraintsMet')).toBe('NodesUnreadable');
  expect(world.actors).toEqual(expect.stringContaining('c'));
});

test('a cap that leaves shards unowned is why the set is not Ready, under a new leader too', () => {
  const world = new World({ placement: { maxShardsPerPod: 3 } });
  expect(world.actors).toBe('aaabbb..');
  expect(reasonOf(world, 'Ready')).toBe('CapReached');
  expect(reasonOf(world, 'ConstraintsMet')).toBe('CapReached');
  world.notices = [];
  world.elect();
  world.run(5000);
  expect(world.notices.map(({ reason }) => reason)).not.toContain('NoneUnmet');
});

test('load rides on renewals, moves a shard, and then the set is silent under any leader', () => {
  const world = new World({
    placement: { strategy: 'LeastLoaded' },
    load: { source: 'Reported', smoothingSeconds: 5 },
  });
  const loads = [40, 40, 1, 1, 1, 1, 1, 1];
  const runReporting = (seconds) => {
    for (let second = 0; second < seconds; second++) {
      for (const { member, clockMs } of world.sidecars)
        loads.forEach((load, shard) => member.meter.record(shard, load, clockMs));
      world.run(1000);
    }
  };
  runReporting(40);
  expect(world.holdersOf(0)).not.toBe(world.holdersOf(1));
  expect(world.status.moves[0].reason).toBe('load');

  const [{ actors, statusWrites }, beat] = [
    world,
    () => JSON.parse(world.leases.get('a').metadata.annotations['shardset.dev/member']).beat,
  ];
  const firstBeat = beat();
  runReporting(60);
  expect(world.statusWrites).toEqual(statusWrites);
  expect(beat() - firstBeat).toBe(16);
  world.elect();
  runReporting(20);
  expect(world.actors).toBe(actors);
});

describe('fan-out', () => {
  const shareable = () =>
    new World({ shareable: true, fanOut: { maxPods: 3, growSeconds: 10, shrinkSeconds: 60 } }, [...'abcd']);
  const saturate = ({ a }) => a.member.meter.setSaturated(0, true, a.clockMs);
  const untilHeldBy = (world, count, each = () => undefined) =>
    world.runUntil(() => {
      each(world);
      return world.holdersOf(0).length === count;
    });

  test('grows at once, then at its pace up to the cap, and shrinks one pod at a time', () => {
    const world = shareable();
    expect(untilHeldBy(world, 2, saturate)).toBeLessThan(500);
    expect(untilHeldBy(world, 3, saturate)).toSatisfy((ms) => ms >= 10_000 && ms < 10_500);
    for (let second = 0; second < 100; second++) {
      saturate(world);
      world.run(1000);
    }
    expect(story(world, 0).owner.pod).toBe('a');
    expect(story(world, 0).sharedWith.length).toBe(2);
    expect(world.status.counts.assigned).toBe(8);
    expect(untilHeldBy(world, 2)).toBeGreaterThan(60_000);
    expect(untilHeldBy(world, 1)).toBeGreaterThanOrEqual(60_000);
    world.run(1000);
    expect(world.holdersOf(0)).toBe('a');
    expect(world.status.moves[0].reason).toBe('shrink');
    expectSilence(world);
  });

  test('one report adds one pod', () => {
    const world = shareable();
    world.editSpec({ fanOut: { growSeconds: 1 } });
    saturate(world);
    world.run(15_000);
    expect(world.holdersOf(0)).toHaveLength(2);
  });

  test('does not take a shard off the last pod that serves it', () => {
    const world = shareable();
    untilHeldBy(world, 2, saturate);
    const added = world[world.holdersOf(0)[1]];
    world.run(45_000);
    world.kill(world.a);
    for (let second = 0; second < 60; second++) {
      world.run(1000);
      expect(added.member.keeps(0, added.clockMs)).toBe(true);
    }
  });

  test('no holder stamps a token', () => {
    const { a } = shareable();
    expect(a.member.stamp(0, a.clockMs)).toBeUndefined();
    expect(a.member.admit(0, a.clockMs)).toEqual({
      epoch: expect.any(Number),
      work: expect.any(Object),
      end: expect.any(Function),
      endWork: expect.any(Function),
      stamp: undefined,
    });
  });
});

test('an unmet pin blocks its own shards, and not those of a pin with a like name', () => {
  const pin = (name, shard, app) => ({ name, shards: [shard], podLabels: { app } });
  const pins = [pin('big-2', 0, 'none'), pin('other', 1, 'none'), pin('big', 2, 'x'), pin('ready', 3, 'x')];
  const world = new World({ placement: { pins } });
  const message = 'No pod with the labels of pin big-2, other is ready and has room for its shards.';
  expect([0, 1, 2, 3].map((shard) => story(world, shard).blockedBy)).toEqual([message, message, null, null]);
});
