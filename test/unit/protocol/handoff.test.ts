import { expect, test } from 'vitest';
import { World } from './world.js';

const typesOf = ({ events }, shard) =>
  events.filter((event) => event.shard === shard).map(({ type, reason }) => reason ?? type);

test('a converged set is silent', () => {
  const world = new World();
  expect(world.actors).toBe('aaaabbbb');
  const writes = world.statusWrites;
  world.run(120_000);
  expect(world.statusWrites).toBe(writes);
});

test('the first grant waits for pods that are about to join, but not for long', () => {
  const world = new World({}, []);
  world.putPod('b');
  world.addPod('a');
  world.run(1500);
  expect(world.actors).toBe('........');
  world.run(1000);
  expect(world.actors).toBe('aaaaaaaa');
});

test('the first grant waits while pods keep joining, up to 20 s', () => {
  const joining = (count) => {
    const world = new World({}, []);
    const names = [...'abcdefghijklmnopqrstuvwxyz'].slice(0, count);
    for (const name of names) world.putPod(name);
    const actors = names.map((name) => {
      world.startSidecar(name);
      world.run(1500);
      return world.actors;
    });
    return { world, waited: actors.findIndex((each) => each !== '........') };
  };
  const { world, waited } = joining(4);
  expect(waited).toBe(3);
  expect(world.actors).toBe('aabbccdd');
  expect(world.status.moves).toBeUndefined();
  expect(joining(20).waited).toBe(13);
});

test('an app that never asks delays no handoff', () => {
  const world = new World({}, ['a']);
  world.addPod('b');
  expect(world.runUntil(() => world.actors === 'aaaabbbb')).toBeLessThan(500);
  expect(typesOf(world.a, 7)).toEqual(['acquired', 'releasing', 'released']);
});

test('an attached app is waited for, shard by shard, and can stamp tokens meanwhile', () => {
  const world = new World({}, ['a']);
  world.a.member.app.attach();
  world.addPod('b');
  world.run(10_000);
  expect(world.actors).toBe('aaaaaaaa');
  expect(world.a.member.keeps(7, world.a.clockMs)).toBe(false);
  expect(world.a.member.confirmReleased(0, undefined)).toBe(false);
  world.a.member.confirmReleased(7, undefined);
  world.a.member.confirmReleased(6, 12345);
  world.run(500);
  expect(world.actors).toBe('aaaaaaab');
});

test('an app that does not answer is cut off at the deadline', () => {
  const world = new World({ handoff: { timeoutSeconds: 5 } }, ['a']);
  world.a.member.app.attach();
  world.addPod('b');
  expect(world.runUntil(() => world.actors === 'aaaabbbb')).toBeCloseTo(5250, -3);
  expect(typesOf(world.a, 7)).toEqual(['acquired', 'releasing', 'timeout']);
});

test.each(['polledUntilMs', 'streamedUntilMs'])('a promise to the app (%s) is kept', (channel) => {
  const world = new World({}, ['a']);
  const validForMs = world.a.member.promise(channel, world.a.clockMs);
  world.addPod('b');
  expect(validForMs).toBe(2000);
  expect(world.runUntil(() => world.actors.includes('b'))).toBeGreaterThan(validForMs);
});

test('an acknowledgement does not release a later grant of the same shard', () => {
  const world = new World({}, ['a']);
  world.a.member.drain('requested', world.a.clockMs);
  world.a.member.withdrawDrainRequest();
  world.a.canWatch = false;
  world.run(200);
  const { lastEpoch } = world.status;
  world.run(5000);
  world.a.canWatch = true;
  world.run(500);
  expect(world.actors).toBe('aaaaaaaa');
  expect(world.status.lastEpoch).toEqual(lastEpoch);
});

test('a handoff that is never acknowledged is reported, and not forced', () => {
  const world = new World({ handoff: { timeoutSeconds: 3 } }, ['a']);
  world.a.canWatch = false;
  world.addPod('b');
  world.run(60_000);
  expect(world.actors).toBe('aaaaaaaa');
  expect(world.condition('HandoffsOnTime')).toMatchObject({ status: 'False', reason: 'HandoffOverdue' });
  expect(world.notices.filter(({ reason }) => reason === 'HandoffOverdue')).toHaveLength(1);
});

test("one pod's stuck handoff delays no other's", () => {
  const world = new World();
  world.a.canWatch = false;
  world.addPod('c');
  world.addPod('d');
  world.run(1000);
  expect(world.actors).toBe('aaaabbcd');
});

test('balancing keeps to maxMoves per interval, and stops while paused', () => {
  const world = new World({ rebalance: { intervalSeconds: 10, maxMoves: 1 } }, ['a']);
  world.addPod('b');
  world.run(9000);
  expect(world.actors).toBe('aaaaaaab');
  world.run(9000);
  expect(world.actors).toBe('aaaaaabb');
  world.editSpec({ rebalance: { paused: true } });
  world.run(60_000);
  expect(world.actors).toBe('aaaaaabb');
  expect(world.condition('Balanced').reason).toBe('Paused');
});

test('balancing rests while revisions are mixed, and only new pods receive', () => {
  const world = new World();
  world.startSidecar('c');
  world.putPod('c', { labels: { app: 'x', 'shardset.dev/version': '2' } });
  world.run(5000);
  expect(world.actors).toBe('aaaabbbb');
  expect(world.condition('Balanced').reason).toBe('RevisionsMixed');
  world.putPod('b', { terminating: true });
  world.run(500);
  expect(world.actors).toBe('aaaacccc');
});

test('the last pod drains when it is deleted, though nobody can take over', () => {
  const world = new World({}, ['a']);
  world.putPod('a', { terminating: true });
  world.run(500);
  expect(world.actors).toBe('........');
  expect(world.a.member.isDrained).toBe(true);
});

test('a blip in readiness moves nothing, and a lasting one does', () => {
  const world = new World();
  world.putPod('a', { ready: false });
  world.run(14_000);
  world.putPod('a');
  world.run(1000);
  world.putPod('a', { ready: false });
  world.run(14_000);
  expect(world.actors).toBe('aaaabbbb');
  world.run(2000);
  expect(world.actors).toBe('bbbbbbbb');
});

test('an app that has exited gives its shards up at once, and gets some back later', () => {
  const world = new World();
  const { member } = world.a;
  member.promise('streamedUntilMs', world.a.clockMs);
  member.recordProbe('refused', world.a.clockMs);
  expect(world.runUntil(() => world.actors === 'bbbbbbbb')).toBeLessThan(500);
  member.recordProbe('ok', world.a.clockMs);
  world.run(1000);
  expect(world.actors).toBe('bbbbaaaa');
});

test('an app that may be frozen is cut off after three failures, and its promise waited out', () => {
  const world = new World();
  const { member } = world.a;
  member.app.attach();
  member.promise('streamedUntilMs', world.a.clockMs);
  for (const expected of ['aaaabbbb', 'aaaabbbb', '....bbbb']) {
    member.recordProbe('failed', world.a.clockMs);
    expect(world.actors).toBe(expected);
  }
  const tookMs = world.runUntil(() => world.actors === 'bbbbbbbb');
  expect(tookMs >= 2000 && tookMs < 2500).toBe(true);
  expect(typesOf(world.a, 0)).toEqual(['acquired', 'app_down']);
});

test('calls in flight end before the app is asked to let go', () => {
  const world = new World({}, ['a']);
  const { member } = world.a;
  const call = member.admit(7, world.a.clockMs);
  world.addPod('b');
  member.drain('requested', world.a.clockMs);
  world.run(10_000);
  expect(world.actors).toBe('bbbbbbba');
  expect(typesOf(world.a, 7)).toEqual(['acquired']);
  expect(member.confirmReleased(7, undefined)).toBe(false);
  call.end(world.a.clockMs);
  expect(member.admit(7, world.a.clockMs)).toBeUndefined();
  world.run(500);
  expect(world.actors).toBe('bbbbbbbb');
  expect(typesOf(world.a, 7)).toEqual(['acquired', 'releasing', 'released']);
});

test('a call that outlasts the deadline is cut off, and the last heartbeat is still honoured', () => {
  const world = new World({ handoff: { timeoutSeconds: 5 } }, ['a']);
  const { member } = world.a;
  member.admit(7, world.a.clockMs);
  world.addPod('b');
  member.drain('requested', world.a.clockMs);
  world.run(4950);
  member.promise('streamedUntilMs', world.a.clockMs);
  expect(world.runUntil(() => world.actors[7] === 'b')).toBeGreaterThanOrEqual(2000);
  expect(typesOf(world.a, 7)).toEqual(['acquired', 'timeout']);
});
