import { describe, expect, test } from 'vitest';
import { podFacts } from '../../../core/operator/pods.js';
import { workloadFacts } from '../../../core/operator/revisions.js';
import { World } from './world.js';

const OWNER = { apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'rs', uid: 'rs', controller: true };

const replicaSet = (replicas, { desired = replicas, uid = 'rs', app = 'x' } = {}) =>
  workloadFacts({
    metadata: { uid, annotations: { 'deployment.kubernetes.io/desired-replicas': `${desired}` } },
    spec: { replicas, template: { metadata: { labels: { app } } } },
  });

function putPod(world, name, { phase = 'Running', isDeleted = false, owner = OWNER, spec } = {}) {
  const metadata = { name, uid: name, labels: { app: 'x' }, ownerReferences: owner ? [owner] : [] };
  if (isDeleted) metadata.deletionTimestamp = '2030-01-01T00:00:00Z';
  const conditions = [{ type: 'Ready', status: phase === 'Running' ? 'True' : 'False' }];
  world.pods.set(name, podFacts({ metadata, spec, status: { phase, conditions } }));
}

function atRest(names = 'abc', spec = {}) {
  const world = new World(spec, [...names]);
  world.workloads = [replicaSet(names.length)];
  for (const name of names) putPod(world, name);
  world.run(20_000);
  world.notices = [];
  return world;
}

/** The Events since the last call, once all that follows from a change has happened. */
function eventsAfter(world, ms = 40_000) {
  world.run(ms);
  return world.notices.splice(0).map(({ type, reason }) => `${type} ${reason}`);
}

/** It stops with no word, and a peer that had a call for it says so. */
function crash(world, name) {
  world.kill(world[name]);
  const [peer] = world.sidecars;
  peer?.member.suspect(world[name].member.id, peer.clockMs);
}

function terminate(world, names) {
  for (const name of names) putPod(world, name, { isDeleted: true });
  world.run(2000);
  for (const name of names) {
    world.kill(world[name]);
    world.pods.set(name, { ...world.pods.get(name), running: false, finished: true, ended: true });
  }
  world.run(500);
  for (const name of names) world.pods.delete(name);
}

describe.each(['ab', 'abc', 'abcdef'])('with the pods %s', (names) => {
  test('a crash, and the pod that replaces it, post one Event', () => {
    const world = atRest(names);
    crash(world, 'a');
    world.run(500);
    world.pods.set('a', { ...world.pods.get('a'), running: false, terminating: true, ended: true });
    world.run(3000);
    world.pods.delete('a');
    world.addPod('z');
    expect(eventsAfter(world)).toEqual(['Warning Failover']);
  });

  test('a frozen pod posts one Event, and is not told to add the sidecar that it has', () => {
    const world = atRest(names);
    crash(world, 'a');
    expect(eventsAfter(world)).toEqual(['Warning Failover']);
    expect(world.condition('SidecarsRunning')).toMatchObject({
      reason: 'SidecarStopped',
      message: expect.stringMatching(/^The sidecar of a has stopped/),
    });
    world.elect();
    expect(eventsAfter(world, 1000)).toEqual([]);
    expect(world.condition('SidecarsRunning').reason).toBe('SidecarStopped');
    world.sidecars.push(world.a);
    expect(eventsAfter(world)).toEqual([]);
    expect(world.condition('SidecarsRunning').status).toBe('True');
  });

  test.each([1000, 30_000])('a sidecar that restarts after %d ms posts one Event', (ms) => {
    const world = atRest(names);
    crash(world, 'a');
    world.run(ms);
    world.startSidecar('a');
    expect(eventsAfter(world)).toEqual(['Warning Failover']);
  });

  test('a new pod, a deleted one, a rollout and a new leader post none', () => {
    const world = atRest(names);
    world.addPod('z');
    world.run(5000);
    terminate(world, 'z');
    for (const name of names) {
      world.addPod(`n${name}`);
      world.run(2000);
      terminate(world, name);
    }
    world.elect();
    expect(eventsAfter(world)).toEqual([]);
    expect(world.actors).toMatch(/^(n[a-f]){8}$/);
  });

  test('scaling to zero posts one Event that is no warning, and so does scaling up', () => {
    const world = atRest(names);
    world.workloads = [replicaSet(0)];
    terminate(world, names);
    expect(eventsAfter(world)).toEqual(['Normal ScaledToZero']);
    world.workloads = [replicaSet(1)];
    world.run(100);
    putPod(world, 'z', { phase: 'Pending' });
    world.run(3000);
    world.addPod('z');
    expect(eventsAfter(world)).toEqual(['Normal AllShardsOwned']);
  });
});

test('under Confirmed, where a silent owner waits for a person, that is told at once', () => {
  const world = atRest('abc', { failover: { policy: 'Confirmed' } });
  crash(world, 'a');
  expect(eventsAfter(world)).toEqual(['Warning OwnerSilent']);
  world.pods.delete('a');
  expect(eventsAfter(world)).toEqual(['Warning Failover']);
});

test('so is one that was a member under Confirmed, and keeps its shards under Lease too', () => {
  const world = atRest('abc', { failover: { policy: 'Confirmed' } });
  world.editSpec({ failover: { policy: 'Lease' } });
  crash(world, 'a');
  expect(eventsAfter(world)).toEqual(['Warning OwnerSilent']);
});

test("when a set's only sidecar stops, its Events say so, and say when it is over", () => {
  const world = atRest('a');
  crash(world, 'a');
  expect(eventsAfter(world)).toEqual(['Warning Failover', 'Warning SidecarStopped']);
  world.startSidecar('a');
  expect(eventsAfter(world)).toEqual(['Normal AllShardsOwned']);
});

test('only a pod with no sidecar is told to add one, and a pod that is starting is not named with it', () => {
  const world = atRest();
  putPod(world, 'denied', { spec: { initContainers: [{ name: 'shardset' }] } });
  expect(eventsAfter(world)).toEqual(['Warning SidecarMissing']);
  expect(world.condition('SidecarsRunning').message).toMatch(
    /^No sidecar has joined from denied\. See its log/,
  );
  world.pods.delete('denied');
  expect(eventsAfter(world)).toEqual(['Normal NoneMissing']);
  putPod(world, 'bare');
  expect(eventsAfter(world)).toEqual(['Warning SidecarMissing']);
  putPod(world, 'starting');
  world.run(1000);
  expect(world.condition('SidecarsRunning').message).toMatch(
    /^No sidecar has joined from bare\. Add the sidecar/,
  );
});

test.each([
  ['its workload is scaled to zero', [replicaSet(0)], {}, 'ScaledToZero', true],
  [
    'only another app has replicas',
    [replicaSet(0), replicaSet(3, { uid: 'o', app: 'o' })],
    {},
    'ScaledToZero',
    true,
  ],
  ['an evicted pod is left over', [replicaSet(0)], { phase: 'Failed' }, 'ScaledToZero', true],
  ['its last pod is slow to end', [replicaSet(0)], { isDeleted: true }, 'ScaledToZero', true],
  ['it has no workload', [], {}, 'NoPodsMatch', true],
  ['its pods cannot be created', [replicaSet(0), replicaSet(3, { uid: 'new' })], {}, 'NoPodsMatch', false],
  ['its pods are Pending', [replicaSet(1)], { phase: 'Pending' }, 'NoMembers', false],
  ['its pods have failed', [replicaSet(1)], { phase: 'Failed' }, 'NoMembers', false],
  ['a pod with no workload has failed', [], { phase: 'Failed', owner: null }, 'NoMembers', false],
  ['Recreate waits for an old pod', [replicaSet(0, { desired: 3 })], { isDeleted: true }, 'NoMembers', false],
])('a set with no owners because %s', (_, workloads, pod, reason, wantsNoPods) => {
  const world = new World({}, []);
  world.workloads = workloads;
  if (Object.keys(pod).length > 0) putPod(world, 'a', pod);
  world.run(10_000);
  expect([world.condition('Ready').reason, world.decision.wantsNoPods]).toEqual([reason, wantsNoPods]);
});

test('a set that is scaled up from zero, and whose pods cannot be created, says so', () => {
  const world = atRest();
  world.workloads = [replicaSet(0)];
  terminate(world, 'abc');
  eventsAfter(world);
  world.workloads = [replicaSet(3)];
  expect(eventsAfter(world)).toEqual(['Warning NoPodsMatch']);
});

test('a set whose selector misses its running sidecars does want pods', () => {
  const world = atRest();
  world.editSpec({ selector: { matchLabels: { app: 'typo' } } });
  world.run(10_000);
  expect([world.condition('Ready').reason, world.decision.wantsNoPods]).toEqual(['NoPodsMatch', false]);
});
