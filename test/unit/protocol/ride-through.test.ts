import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { explainShard } from '../../../ui/rules/explain-shard.js';
import { decide } from '../../../core/operator/decide.js';
import { readAssignments } from '../../../core/resource/assignments.js';
import { MAX_MEMBERS } from '../../../core/operator/member-list.js';
import { chooseWitnesses } from '../../../core/operator/witness-choice.js';
import { quietQuorum, vouchQuorum } from '../../../core/resource/witnesses.js';
import { caseCount } from '../../support/length.js';
import { cutOff, witnesses, World } from './world.js';

const worldOf = (names, spec = {}) => new World(spec, [...names]);
const losses = (world) =>
  world.sidecars.flatMap(({ events }) => events.filter(({ type }) => type === 'lost'));

describe('in an outage', () => {
  test.each(['ab', 'abc', 'abcd', 'abcdefg'])('the members %s never stop, and nothing moves', (names) => {
    const world = worldOf(names);
    const [actors, { lastEpoch }] = [world.actors, world.status];
    cutOff(world, names);
    world.run(120_000);
    expect(world.condition('Ready').reason).toBe('WitnessesLost');
    cutOff(world, names, false);
    world.run(40_000);
    expect(world.actors).toEqual(actors);
    expect(world.status.lastEpoch).toEqual(lastEpoch);
    expect(losses(world)).toEqual([]);
    expect(world.condition('Witnessed').status).toBe('True');
  });

  test('a lone member stops, and its set says why', () => {
    const world = worldOf('a');
    expect(world.condition('Witnessed')).toMatchObject({ status: 'False', reason: 'TooFewMembers' });
    cutOff(world, 'a');
    expect(world.runUntil(() => world.actors === '........')).toBeLessThan(15_000);
  });

  test('members stop if the spec asks for no ride-through, and failover then needs no witness', () => {
    const world = worldOf('abc');
    world.editSpec({ failover: { rideThrough: false } });
    world.run(5000);
    cutOff(world, 'ab');
    expect(world.runUntil(() => world.actors === 'cccccccc')).toBeLessThan(15_500);
  });

  test('the rest go on when a minority of witnesses dies, and stop when a majority does', () => {
    const world = worldOf('abcde');
    cutOff(world, 'abcde');
    for (const name of 'ab') world.kill(world[name]);
    world.run(60_000);
    expect(world.actors).toBe('....ccde');
    world.kill(world.c);
    expect(world.runUntil(() => world.actors === '........')).toBeLessThan(15_000);
  });

  test('a member that has lapsed is not brought back by vouches', () => {
    const world = worldOf('abc');
    cutOff(world, 'abc');
    world.a.hasPeers = false;
    world.run(15_000);
    world.a.hasPeers = true;
    world.run(60_000);
    expect(world.actors).toBe('...bbbcc');
  });

  test('a witness whose writes meet conflicts vouches for nobody', () => {
    const world = worldOf('ab');
    world.b.meetsConflicts = true;
    cutOff(world, 'a');
    expect(world.runUntil(() => !world.actors.includes('a'))).toBeLessThan(13_000);
  });

  test('a conflict after it is followed up at once, and further conflicts are not', () => {
    const { member, clockMs } = worldOf('ab').a;
    let nowMs = clockMs;
    const waitAfter = (failure, times) => {
      for (let count = 0; count < times; count++) member.onLeaseFailed(failure, nowMs);
      const waitMs = member.nextLeaseStep({ nowMs, wallMs: 0 }).untilMs - nowMs;
      nowMs += waitMs;
      return waitMs;
    };
    expect(waitAfter('outage', 10)).toBeGreaterThan(900);
    expect(waitAfter('conflict', 1)).toBeLessThanOrEqual(50);
    expect(waitAfter('conflict', 10)).toBeGreaterThan(900);
  });

  test('a member that stays cut off when it ends stops, and is failed over', () => {
    const world = worldOf('abc');
    cutOff(world, 'abc');
    world.run(60_000);
    cutOff(world, 'bc', false);
    expect(world.runUntil(() => !/[a.]/.test(world.actors))).toBeLessThan(20_000);
  });
});

describe('when most witnesses die together', () => {
  function stuckWorld() {
    const world = worldOf('abc');
    for (const name of 'ab') world.kill(world[name]);
    world.run(60_000);
    const writes = world.statusWrites;
    world.run(60_000);
    expect(world.actors).toBe('......cc');
    expect(world.statusWrites).toEqual(writes);
    return world;
  }

  test('nothing moves, even if their pods are deleted, until they are declared stopped', () => {
    const world = stuckWorld();
    for (const name of 'ab') world.pods.delete(name);
    world.run(60_000);
    const { reason, message } = world.condition('Ready');
    expect(reason).toBe('WitnessesLost');
    expect(world.actors).toBe('......cc');
    expect(explainShard(readAssignments(world.set), 0).blockedBy).toBe(message);
    world.declareStopped(/shardset\.dev\/stopped=(\S+)$/.exec(message)[1]);
    expect(world.runUntil(() => world.actors === 'cccccccc')).toBeLessThan(500);
  });

  test("a kubelet's word on one of them is enough for both", () => {
    const world = stuckWorld();
    world.putPod('a', { ended: true, terminating: true });
    expect(world.runUntil(() => world.actors === 'cccccccc')).toBeLessThan(15_500);
  });
});

test('declaring a member that renews to be stopped changes nothing', () => {
  const world = worldOf('abc');
  world.declareStopped(world.a.member.id);
  world.run(60_000);
  expect(losses(world)).toEqual([]);
});

test('old witnesses bind the operator for the members that have not heard of the new ones', () => {
  const world = worldOf('abc');
  cutOff(world, 'ab');
  for (const name of 'ab') world.putPod(name, { terminating: true });
  for (const name of 'de') world.addPod(name);
  world.run(120_000);
  expect(witnesses(world)).toBe('cde');
  expect(world.actors.slice(0, 6)).toBe('aaabbb');
});

test('a leader whose view lacks the witnesses revokes nobody, since its roll call cannot commit', () => {
  const world = worldOf('ab');
  const stale = readAssignments({ ...world.set, status: { ...world.status, witnessLists: undefined } });
  world.operatorUp = false;
  cutOff(world, 'ab');
  const checks = [];
  for (let pass = 0; pass < 60; pass++) {
    world.run(1000);
    const { leadership, nowMs, memory, pods, nodes } = world;
    checks.push(...decide(stale, 1, [], { ...leadership, nowMs, wallMs: 2e12, memory, pods, nodes }).checks);
  }
  expect(world.actors).toBe('aaaabbbb');
  expect(checks.map(({ kind }) => kind)).toEqual(['readLease', 'readLease']);
});

test("a leader that resumes its term does not take an old roll call's answers for new ones", () => {
  const world = worldOf('abc');
  world.kill(world.c);
  world.run(30_000);
  const { leadership, status } = world;
  expect(status.rollCall).toBeDefined();
  // A renewal that commits late gives the same term back to a leader that has stepped down, and forgotten everything.
  world.elect();
  world.leadership.leader = leadership.leader;
  const actors = world.actors;
  cutOff(world, 'ab');
  world.run(120_000);
  expect(world.status.members.map(({ pod }) => pod)).toEqual(['a', 'b']);
  expect(world.actors).toBe(actors);
});

test('a re-created set waits for old members that vouch for each other', () => {
  const world = worldOf('abc');
  cutOff(world, 'ab');
  world.createSet();
  world.run(120_000);
  expect(world.actors).toBe('aaabbb..');
  expect(world.condition('Ready').reason).toBe('PreviousMembersActive');
});

test("a member's Lease is not collected with its pod, and its owners never change", () => {
  const world = worldOf('a');
  const leaseOwners = [{ kind: 'Node' }, { kind: 'ServiceAccount' }];
  world.addPod('b', { leaseOwners });
  world.run(1000);
  world.operatorUp = false;
  for (const { member, clockMs } of world.sidecars) member.drain('exiting', clockMs);
  world.runUntil(() => world.sidecars.every(({ member }) => member.hasLeft));
  const ownersOf = (name) => world.leases.get(name).metadata.ownerReferences;
  expect({ a: ownersOf('a'), b: ownersOf('b') }).toEqual({ a: undefined, b: leaseOwners });
});

test('a pod that joins a full set is turned away, and a condition names it', () => {
  const world = worldOf('a');
  const [row] = world.status.members;
  const others = Array.from({ length: MAX_MEMBERS - 1 }, (_, index) => `p${index}`);
  for (const pod of others) world.putPod(pod, { running: false });
  const rows = others.map((pod) => ({ id: `${pod}.1`, pod, address: '', leaseSeconds: 15 }));
  world.set = { ...world.set, status: { ...world.status, members: [row, ...rows] } };
  world.addPod('z');
  world.run(200);
  expect(world.status.members).toHaveLength(MAX_MEMBERS);
  expect(world.condition('SidecarsRunning')).toMatchObject({
    reason: 'TooManyMembers',
    message: expect.stringContaining('so z will'),
  });
});

describe('witnesses', () => {
  const on = (...places) => places.map((place, index) => ({ id: `${index}`, zone: place[0], node: place }));
  const layouts = fc
    .array(fc.tuple(fc.nat(2), fc.nat(2)), { maxLength: 12 })
    .map((places) => on(...places.map((place) => place.join(''))));

  test.each([2, 3, 4, 5])('of %d, every vouch quorum meets every quiet quorum', (count) => {
    expect(vouchQuorum(count) + quietQuorum(count)).toBe(count + 1);
    expect(vouchQuorum(count)).toBeGreaterThan(count / 2);
  });

  test.each([
    [['a1'], ''],
    [['a1', 'a1', 'a1'], '012'],
    [['a1', 'a1', 'a2'], '02'],
    [['a1', 'a2', 'a3', 'b1', 'b2'], '0134'],
    [['a1', 'a1', 'a2', 'b1', 'b2', 'c1', 'c1'], '02345'],
  ])('for pods on %j are %s', (places, ids) => {
    expect(chooseWitnesses(on(...places), []).join('')).toBe(ids);
  });

  test('always outlast the loss of any one node or zone, and once chosen they stay', () => {
    fc.assert(
      fc.property(layouts, fc.uniqueArray(fc.nat(11).map(String), { maxLength: 5 }), (members, present) => {
        const ids = chooseWitnesses(members, present);
        expect(ids.length >= 2).toBe(members.length >= 2);
        expect(chooseWitnesses(members, ids)).toEqual(ids);
        for (const domain of ['zone', 'node']) {
          for (const lost of members) {
            const survivors = members.filter((member) => member[domain] !== lost[domain]);
            if (survivors.length === 0) continue;
            expect(survivors.filter(({ id }) => ids.includes(id)).length).toBeGreaterThanOrEqual(
              quietQuorum(ids.length),
            );
          }
        }
      }),
      { numRuns: caseCount(300, 2000) },
    );
  });
});
