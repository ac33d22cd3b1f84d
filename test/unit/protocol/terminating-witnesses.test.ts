import { describe, expect, test } from 'vitest';
import { cutOff, witnesses, World } from './world.js';

const lapses = (world, names) =>
  [...names].flatMap((name) => world[name].events.filter(({ type }) => type === 'lost'));
const exit = (sidecar) => sidecar.member.drain('exiting', sidecar.clockMs);

/** The pods `terminating` have been deleted, and have handed their shards over. */
function worldOf(names, terminating, nodes = {}) {
  const world = new World({}, []);
  for (const name of names) world.addPod(name, { node: nodes[name] ?? '' });
  world.run(10_000);
  for (const name of terminating) world.putPod(name, { terminating: true });
  world.run(5000);
  for (const { events } of world.sidecars) events.length = 0;
  return world;
}

function forceDelete(world, names) {
  for (const name of names) {
    world.kill(world[name]);
    world.pods.delete(name);
  }
}

describe('a terminating pod', () => {
  test.each([
    ['ab', 'a', 'ab'],
    ['abc', 'a', 'bc'],
    ['abc', 'ab', 'ac'],
    ['abcde', 'abcd', 'ae'],
  ])('of %s, with %s terminating, lets the rest ride through on %s', (names, terminating, expected) => {
    const world = worldOf(names, terminating);
    const { actors } = world;
    expect(actors).not.toMatch(`[.${terminating}]`);
    cutOff(world, names);
    world.run(120_000);
    expect(world.actors).toBe(actors);
    expect(lapses(world, names)).toEqual([]);
    expect(witnesses(world)).toBe(expected);
  });

  test('is a witness until a second pod stays, as in a rollout', () => {
    const world = worldOf('ab', 'a');
    expect(witnesses(world)).toBe('ab');
    world.addPod('c');
    world.run(1000);
    expect(witnesses(world)).toBe('bc');
    world.putPod('b', { terminating: true });
    world.run(1000);
    expect(witnesses(world)).toBe('bc');
  });

  test('on another node than the staying pod is chosen first', () => {
    expect(witnesses(worldOf('abc', 'ab', { a: 'one', b: 'two', c: 'one' }))).toBe('bc');
  });

  test('is not replaced for its silence alone, which may be an outage', () => {
    const world = worldOf('abc', 'ab');
    world.a.canRenew = false;
    world.run(12_000);
    expect(world.status.members[0].state).toBe('Silent');
    expect(witnesses(world)).toBe('ac');
  });

  test.each([
    ['left', (world) => exit(world.a)],
    ['been failed over', (world) => world.kill(world.a)],
    ['been evicted', (world) => world.putPod('a', { terminating: true, finished: true })],
  ])('that has %s makes way for another', (_how, end) => {
    const world = worldOf('abc', 'ab');
    end(world);
    world.run(20_000);
    expect(witnesses(world)).toBe('bc');
  });

  test('is not added beside a silent pod, whose failover would then depend on it too', () => {
    const world = worldOf('abc', 'ab');
    for (const name of 'ac') world.kill(world[name]);
    world.run(30_000);
    expect(witnesses(world)).toBe('ac');
  });
});

describe('failover takes one lease', () => {
  test.each([
    ['ab', 'a'],
    ['abc', 'a'],
    ['abc', 'ab'],
    ['abc', 'abc'],
  ])('when of %s, %s are force-deleted while they still hold shards', (names, terminating) => {
    const world = new World({ handoff: { timeoutSeconds: 300 } }, [...names]);
    for (const name of terminating) {
      world[name].member.hold(world.actors.indexOf(name), world[name].clockMs);
      world.putPod(name, { terminating: true });
    }
    world.run(5000);
    for (const name of terminating) expect(world.actors).toContain(name);
    forceDelete(world, terminating);
    if (terminating === names) world.addPod('z');
    expect(world.runUntil(() => !world.actors.includes('.'))).toBeLessThan(15_500);
  });

  test('when a terminating pod and one of two that stay die together', () => {
    const world = worldOf('abc', 'a');
    forceDelete(world, 'ab');
    expect(world.runUntil(() => world.actors === 'cccccccc')).toBeLessThan(15_500);
  });

  test('when the staying pod dies, and its only witness leaves before the roll call', () => {
    const world = worldOf('ab', 'a');
    world.kill(world.b);
    world.run(8000);
    exit(world.a);
    world.runUntil(() => world.a.member.hasLeft);
    world.run(500);
    forceDelete(world, 'a');
    world.addPod('c');
    expect(world.runUntil(() => world.actors === 'cccccccc')).toBeLessThan(7000);
  });
});

test('a witness that leaves with vouches in its count holds the failover up until they have run out', () => {
  const world = worldOf('ab', 'a');
  cutOff(world, 'ab');
  world.run(60_000);
  exit(world.a);
  cutOff(world, 'a', false);
  world.addPod('c');
  // The world throws if b and c ever act together.
  expect(world.runUntil(() => world.actors === 'cccccccc')).toBeGreaterThan(10_000);
});

describe('a witness that is told to exit', () => {
  test.each([0, 30_000])('%d ms into an outage vouches until it ends, and then leaves', (afterMs) => {
    const world = worldOf('ab', 'a');
    cutOff(world, 'ab');
    world.run(afterMs);
    exit(world.a);
    world.run(60_000);
    expect(world.actors).toBe('bbbbbbbb');
    cutOff(world, 'ab', false);
    expect(world.runUntil(() => world.a.member.hasLeft)).toBeLessThan(2500);
    expect(lapses(world, 'b')).toEqual([]);
  });

  test('leaves at once if there is no outage', () => {
    const world = worldOf('ab', 'a');
    exit(world.a);
    expect(world.runUntil(() => world.a.member.hasLeft)).toBeLessThanOrEqual(100);
  });

  test('stays no longer than its lease if it alone is cut off', () => {
    const world = worldOf('ab', 'a');
    cutOff(world, 'a');
    exit(world.a);
    const stays = () => world.a.member.rideThrough.isNeeded(world.a.clockMs);
    expect(stays()).toBe(true);
    expect(world.runUntil(() => !stays())).toBeLessThan(13_000);
  });

  test('never vouches once it has sent word that it has left, though the response is lost', () => {
    const world = worldOf('ab', 'a');
    exit(world.a);
    world.run(50);
    world.a.losesAnswers = true;
    world.run(100);
    expect(world.memory.holderOf('a').lease.state).toBe('Left');
    expect(world.a.member.rideThrough.vouch(world.a.clockMs)).toBeUndefined();
  });
});
