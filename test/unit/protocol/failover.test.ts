import { describe, expect, test } from 'vitest';
import { World } from './world.js';

const allOn = (world, name) => () => world.actors === name.repeat(8);

describe('the Lease policy', () => {
  test.each([0.9, 1, 1.1])('a cut-off member whose clock runs at %d stops before its shards move', (rate) => {
    const world = new World();
    world.a.rate = rate;
    world.cutOff(world.a);
    const stoppedMs = world.runUntil(() => !world.actors.includes('a'));
    expect(world.actors).toBe('....bbbb');
    expect(world.condition('Ready').reason).toBe('OwnerSilent');
    expect(stoppedMs + world.runUntil(allOn(world, 'b'))).toBeLessThan(15_500);
  });

  test('the one-owner check does fail for a clock far outside the bound', () => {
    const world = new World();
    world.a.rate = 0.5;
    world.cutOff(world.a);
    expect(() => world.run(30_000)).toThrow('two owners');
  });

  test('a revoked member comes back under a new id', () => {
    const world = new World();
    const { id } = world.a.member;
    world.cutOff(world.a);
    world.runUntil(allOn(world, 'b'));
    world.a.canRenew = true;
    world.run(10_000);
    expect(world.a.member.id).not.toBe(id);
    expect(world.actors).not.toContain('a');
    world.a.canWatch = true;
    world.runUntil(() => world.actors === 'bbbbaaaa');
  });

  test('a lapsed member that was not revoked resumes, and nothing moves', () => {
    const world = new World();
    const { lastEpoch } = world.status;
    world.operatorUp = false;
    world.cutOff(world.a);
    world.run(60_000);
    expect(world.actors).toBe('....bbbb');
    world.operatorUp = true;
    world.elect();
    world.run(10_000);
    world.cutOff(world.a, false);
    world.run(30_000);
    expect(world.actors).toBe('aaaabbbb');
    expect(world.status.lastEpoch).toEqual(lastEpoch);
  });

  test('a new leader gives a dead member a whole lease, and no shards', () => {
    const world = new World({}, ['a', 'b', 'c']);
    world.kill(world.a);
    world.run(5000);
    world.elect();
    world.putPod('c', { terminating: true });
    world.run(14_000);
    expect(world.actors).toBe('...bbbbb');
    world.run(1500);
    expect(world.actors).toBe('bbbbbbbb');
  });

  test('renewals that commit but lose their answers do not extend a member', () => {
    const world = new World();
    world.a.losesAnswers = true;
    world.run(14_000);
    expect(world.actors).toBe('....bbbb');
    world.a.losesAnswers = false;
    world.runUntil(() => world.actors === 'aaaabbbb', 5000);
  });

  test('a force-deleted pod is waited out, even though its Lease went with it', () => {
    const world = new World();
    world.cutOff(world.a);
    world.pods.delete('a');
    world.putLease('a', undefined);
    expect(world.runUntil(allOn(world, 'b'))).toBeGreaterThanOrEqual(15_000);
  });

  test('ended containers need no wait, and the Lease goes with the pod', () => {
    const world = new World();
    world.kill(world.a);
    world.putPod('a', { ended: true, terminating: true });
    expect(world.runUntil(allOn(world, 'b'))).toBeLessThan(500);
    world.pods.delete('a');
    world.run(500);
    expect([...world.leases.keys()]).toEqual(['b']);
  });

  test.each([false, true])(
    'a shorter lease does not bind a member that has not heard of it (Lease deleted: %s)',
    (deleted) => {
      const world = new World({ failover: { leaseSeconds: 60 } });
      world.cutOff(world.a);
      world.editSpec({ failover: { leaseSeconds: 2 } });
      world.run(100);
      if (deleted) world.putLease('a', undefined);
      expect(world.runUntil(allOn(world, 'b'))).toBeGreaterThan(55_000);
    },
  );

  test('a shortened lease is not announced while it would break a promise to the app', () => {
    const world = new World();
    const { member, clockMs } = world.a;
    const promisedUntilMs = clockMs + member.promise('polledUntilMs', clockMs);
    world.editSpec({ failover: { leaseSeconds: 2 } });
    world.runUntil(() => world.leases.get('a').spec.leaseDurationSeconds === 2);
    expect(promisedUntilMs - world.a.clockMs).toBeLessThanOrEqual(1700);
    expect(member.promise('polledUntilMs', world.a.clockMs)).toBeLessThanOrEqual(1700);
  });

  test('a garbled Lease makes its member start over', () => {
    const world = new World();
    const { metadata, spec } = world.leases.get('a');
    world.putLease('a', { spec, metadata: { ...metadata, annotations: { 'shardset.dev/member': '{' } } });
    world.runUntil(() => !world.actors.includes('a'));
    world.runUntil(() => world.actors.replaceAll('b', '') === 'aaaa');
    expect(world.condition('Ready').status).toBe('True');
  });
});

describe('a restarted sidecar', () => {
  test("takes its pod's shards back under new epochs, after its predecessor's last promise", () => {
    const world = new World();
    const { lastEpoch } = world.status;
    world.kill(world.a);
    world.putPod('a', { ready: false });
    world.startSidecar('a');
    const tookMs = world.runUntil(() => world.actors === 'aaaabbbb');
    expect(tookMs >= 2000 && tookMs < 3000).toBe(true);
    expect(world.a.events.map(({ epoch }) => epoch > lastEpoch)).toEqual([true, true, true, true]);
    expect(world.b.events).toHaveLength(4);
  });

  test('waits a whole lease if nothing proves that its predecessor is dead', () => {
    const world = new World();
    world.cutOff(world.a);
    const second = world.startSidecar('a', { address: 'elsewhere:7071' });
    expect(world.runUntil(() => second.events.length === 4)).toBeGreaterThanOrEqual(15_000);
  });
});

describe('the Confirmed policy', () => {
  const confirmed = { failover: { policy: 'Confirmed' } };

  test('a silent member keeps acting and keeps its shards, until its pod is gone', () => {
    const world = new World(confirmed);
    world.cutOff(world.a);
    world.putPod('a', { terminating: true, ready: false });
    world.run(300_000);
    expect(world.actors).toBe('aaaabbbb');
    expect(world.condition('Ready').message).toContain('Confirmed');
    world.kill(world.a);
    world.pods.delete('a');
    expect(world.runUntil(allOn(world, 'b'))).toBeLessThan(500);
  });

  test.each([false, true])(
    'a switch to Lease does not time out a member that has not heard of it (Lease deleted: %s)',
    (deleted) => {
      const world = new World(confirmed);
      world.cutOff(world.a);
      world.editSpec({ failover: { policy: 'Lease' } });
      if (deleted) world.putLease('a', undefined);
      world.run(300_000);
      expect(world.actors).toBe('aaaabbbb');
    },
  );

  test('a member that has heard of that switch does time out', () => {
    const world = new World(confirmed);
    world.editSpec({ failover: { policy: 'Lease' } });
    world.run(500);
    world.cutOff(world.a);
    expect(world.runUntil(allOn(world, 'b'))).toBeLessThan(15_500);
  });
});

describe('a re-created ShardSet', () => {
  test('waits for a member that still acts for the old one', () => {
    const world = new World();
    world.a.canWatch = false;
    world.createSet();
    world.run(60_000);
    expect(world.actors).toBe('aaaa....');
    expect(world.condition('Ready').reason).toBe('PreviousMembersActive');
    world.a.canWatch = true;
    world.runUntil(() => world.condition('Balanced').reason === 'Even', 5000);
  });

  test.each([false, true])('waits out a force-deleted zombie (under a new leader: %s)', (newLeader) => {
    const world = new World();
    world.cutOff(world.a);
    world.set = undefined;
    world.run(500);
    world.pods.delete('a');
    world.putLease('a', undefined);
    world.run(500);
    if (newLeader) world.elect();
    world.createSet();
    expect(world.runUntil(allOn(world, 'b'))).toBeGreaterThan(14_000);
  });

  test('gets higher epochs though the wall clock went back', () => {
    const world = new World();
    const { lastEpoch } = world.status;
    world.wallOffsetMs -= 3_600_000;
    world.createSet();
    world.run(3000);
    expect(world.actors).toBe('aaaabbbb');
    expect(world.status.lastEpoch).toBeGreaterThan(lastEpoch);
  });
});

test('after a restore from backup, a member that the backup forgot is waited out', () => {
  const world = new World({}, ['a']);
  const backup = { set: world.set, leases: new Map(world.leases) };
  world.addPod('b');
  world.run(10_000);
  world.cutOff(world.b);
  Object.assign(world, backup);
  world.pods.delete('b');
  world.elect();
  world.runUntil(allOn(world, 'a'));
  expect(world.status.lastEpoch).toBeGreaterThan(world.b.events[0].epoch);
});

test.each([false, true])(
  'a report makes the operator read the pod once, and moves nothing (from a proxy: %s)',
  (proxyOnly) => {
    const world = new World();
    const reporter = proxyOnly ? world.addPod('p', { proxyOnly }) : world.b;
    reporter.member.suspect(world.a.member.id, reporter.clockMs);
    world.runUntil(() => world.checks.length > 0, 500);
    expect(world.checks).toEqual([{ kind: 'readPod', pod: 'a', podUid: 'a' }]);
    world.run(60_000);
    expect(world.notices.filter(({ reason }) => reason === 'PeerUnreachable')).toHaveLength(1);
    expect(world.actors).toBe('aaaabbbb');
  },
);
