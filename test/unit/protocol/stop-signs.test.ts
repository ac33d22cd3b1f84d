import { describe, expect, test } from 'vitest';
import { leaseOwnersFrom } from '../../../core/member/lease-owners.js';
import { RECORD_ANNOTATION } from '../../../core/member/record.js';
import { MAX_MEMBERS_WITH_NODES } from '../../../core/operator/stop-signs.js';
import { World } from './world.js';

const LEASE_MS = 4000;
const TAINT = { key: 'node.kubernetes.io/out-of-service' };
const nodeObject = (ready, taints) => ({
  spec: { taints },
  status: { conditions: [{ type: 'Ready', status: ready }] },
});

/** Each pod is on the node of its own name, unless `nodes` says otherwise. */
function worldOf(names, { failover, nodes = names, hasNodeObjects = true, leaseOwners } = {}) {
  const world = new World({ failover: { leaseSeconds: LEASE_MS / 1000, ...failover } }, []);
  if (hasNodeObjects) for (const node of nodes) world.nodeObjects.set(node, nodeObject('True'));
  [...names].forEach((name, index) => world.addPod(name, { node: nodes[index], leaseOwners }));
  world.run(1000);
  return world;
}

const each = (names, action) => [...names].forEach(action);
const kill = (world, names) => each(names, (name) => world.kill(world[name]));
const cutOff = (world, names, cut) => each(names, (name) => world.cutOff(world[name], cut));
const untilOwnedBy = (world, name) => world.runUntil(() => world.actors === name.repeat(8));

describe('with most witnesses lost, shards move within a lease of', () => {
  const SIGNS = {
    'a deleted Node': (world, name) => world.nodeObjects.delete(name),
    'the out-of-service taint': (world, name) => world.nodeObjects.set(name, nodeObject('Unknown', [TAINT])),
    "a pod's final phase": (world, name) => world.putPod(name, { finished: true, terminating: true }),
  };
  const cases = Object.keys(SIGNS).flatMap((sign) => ['Lease', 'Confirmed'].map((policy) => [sign, policy]));

  test.each(cases)('%s, under %s', (sign, policy) => {
    const world = worldOf('abc', { failover: { policy } });
    kill(world, 'ab');
    world.run(5 * LEASE_MS);
    expect(world.actors).toBe('......cc');
    each('ab', (name) => SIGNS[sign](world, name));
    expect(untilOwnedBy(world, 'c')).toBeLessThan(LEASE_MS + 500);
  });

  test.each(Object.keys(SIGNS))('%s that only the last leader saw', (sign) => {
    const world = worldOf('abc');
    kill(world, 'ab');
    each('ab', (name) => SIGNS[sign](world, name));
    world.runUntil(() => world.status.members.filter(({ stopSign }) => stopSign).length === 2);
    each('ab', (name) => {
      world.pods.delete(name);
      world.putLease(name, undefined);
      world.nodeObjects.set(name, nodeObject('True'));
    });
    world.elect();
    expect(untilOwnedBy(world, 'c')).toBeLessThan(LEASE_MS + 500);
  });
});

describe('members that are cut off together keep their shards in spite of', () => {
  test.each([
    ['a node that is not Ready', (world, name) => world.nodeObjects.set(name, nodeObject('Unknown'))],
    [
      'the taint on a node that is Ready',
      (world, name) => world.nodeObjects.set(name, nodeObject('True', [TAINT])),
    ],
    ['a force delete on a node that only still looks Ready', (world, name) => world.pods.delete(name)],
  ])('%s', (_what, strike) => {
    const world = worldOf('abc');
    cutOff(world, 'ab');
    each('ab', (name) => strike(world, name));
    world.run(60_000);
    expect(world.actors).toBe('aaabbbcc');
  });

  test('a Node that was never there', () => {
    const world = worldOf('abc', { hasNodeObjects: false });
    cutOff(world, 'ab');
    world.run(5 * LEASE_MS);
    expect(world.actors).toBe('aaabbbcc');
  });

  test('a sign that they have taken back by renewing', () => {
    const world = worldOf('abc');
    cutOff(world, 'ab');
    each('ab', (name) => world.nodeObjects.delete(name));
    world.runUntil(() => world.status.members.some(({ stopSign }) => stopSign));
    cutOff(world, 'ab', false);
    each('ab', (name) => world.nodeObjects.set(name, nodeObject('True')));
    world.run(LEASE_MS);
    cutOff(world, 'ab');
    world.run(5 * LEASE_MS);
    expect(world.actors).toBe('aaabbbcc');
  });
});

test("force-deleted pods are waited for until their kubelet's heartbeats span their grace period", () => {
  const world = worldOf('abc');
  each('ab', (name) => world.putPod(name, { graceSeconds: 10 }));
  world.run(100);
  kill(world, 'ab');
  each('ab', (name) => world.pods.delete(name));
  const beatFor = (seconds) => {
    for (let second = 0; second < seconds; second++) {
      each('ab', (name) => world.heartbeats.set(name, { spec: { renewTime: `${world.nowMs}` } }));
      world.run(1000);
    }
  };
  beatFor(10);
  world.run(60_000);
  expect(world.actors).toBe('......cc');
  beatFor(3);
  expect(world.actors).toBe('cccccccc');
});

describe("a Lease's owners", () => {
  const [node, account] = [{ kind: 'Node' }, { kind: 'ServiceAccount' }];
  const strikeOff = (world, name, ownerReferences) => {
    const lease = world.leases.get(name);
    world.putLease(name, { ...lease, metadata: { ...lease.metadata, ownerReferences } });
  };

  test.each([
    ['tell a later leader that the Node was deleted', [account], 0, 'cccccccc'],
    ['say nothing when all are stripped', [], 0, '......cc'],
    ['say nothing once the member has renewed', [account], LEASE_MS, '......cc'],
  ])('%s', (_what, left, livesForMs, actors) => {
    const world = worldOf('abc', { hasNodeObjects: false, leaseOwners: [node, account] });
    each('ab', (name) => strikeOff(world, name, left));
    world.run(livesForMs);
    kill(world, 'ab');
    world.elect();
    world.run(3 * LEASE_MS);
    expect(world.actors).toBe(actors);
  });

  test("come only from the pod's own token", () => {
    const named = (name) => ({ name, uid: `${name}-uid` });
    const claims = { namespace: 'ns', pod: named('a'), node: named('n'), serviceaccount: named('s') };
    const tokenOf = (change) =>
      `e30.${Buffer.from(JSON.stringify({ 'kubernetes.io': { ...claims, ...change } })).toString('base64url')}.x`;
    const ownersFrom = (token) => leaseOwnersFrom(token, { namespace: 'ns' }, 'a-uid').map(({ uid }) => uid);
    expect(ownersFrom(tokenOf({}))).toEqual(['n-uid', 's-uid']);
    const changes = [
      { pod: named('b') },
      { namespace: 'other' },
      { node: undefined },
      { node: { name: 'n' } },
    ];
    for (const token of [undefined, 'opaque', 'a.b.c', ...changes.map(tokenOf)])
      expect(ownersFrom(token), token).toEqual([]);
  });
});

test('once the set says Witnessed, a later leader needs none of the earlier witnesses', () => {
  const world = worldOf('ab', { nodes: '11' });
  world.a.canWatch = false;
  world.addPod('c', { node: '2' });
  world.run(LEASE_MS);
  expect(world.condition('Witnessed').reason).toBe('WitnessesChanging');
  world.a.canWatch = true;
  world.runUntil(() => world.condition('Witnessed').status === 'True');
  kill(world, 'ab');
  each('ab', (name) => world.putLease(name, undefined));
  world.elect();
  expect(untilOwnedBy(world, 'c')).toBeLessThan(LEASE_MS + 500);
});

test("in a large set only the witnesses' nodes are kept, and their signs free every shard", () => {
  const world = worldOf('a');
  const names = Array.from({ length: MAX_MEMBERS_WITH_NODES }, (_, index) => `p${index}`);
  for (const name of names) {
    world.nodeObjects.set(name, nodeObject('True'));
    world.addPod(name, { node: name });
  }
  world.run(500);
  const located = world.status.members.filter(({ nodeSeen }) => nodeSeen).map(({ id }) => id);
  expect(located.sort()).toEqual(world.status.witnessLists.at(-1).members);
  kill(world, names);
  each(names, (name) => world.nodeObjects.delete(name));
  expect(world.runUntil(() => world.status.members.length === 1)).toBeLessThan(2 * LEASE_MS);
});

describe('rideThroughSeconds', () => {
  const limited = (rideThroughSeconds) => ({
    failover: { leaseSeconds: LEASE_MS / 1000, rideThroughSeconds },
  });

  test('keeps members that are cut off acting for that long, and then needs no witness', () => {
    const world = worldOf('abc', limited(10));
    cutOff(world, 'ab');
    world.run(10_000);
    expect(world.actors).toBe('aaabbbcc');
    expect(untilOwnedBy(world, 'c')).toBeLessThan(LEASE_MS + 500);
  });

  test('binds a running set, and a later leader that finds no Leases', () => {
    const world = worldOf('abc');
    world.editSpec(limited(10));
    world.run(500);
    cutOff(world, 'ab');
    each('ab', (name) => world.putLease(name, undefined));
    world.elect();
    expect(untilOwnedBy(world, 'c')).toBeLessThan(10_000 + LEASE_MS + 500);
  });

  test('does not bind members that were cut off before it was set', () => {
    const world = worldOf('abc');
    cutOff(world, 'ab');
    world.editSpec(limited(1));
    world.run(5 * LEASE_MS);
    expect(world.actors).toBe('aaabbbcc');
  });

  test('is not counted on for a sidecar that does not know of it', () => {
    const world = worldOf('abc');
    const putLease = world.putLease.bind(world);
    world.putLease = (name, lease) => {
      const { annotations } = lease.metadata;
      annotations[RECORD_ANNOTATION] = annotations[RECORD_ANNOTATION].replace(
        '"limitsRideThrough":true,',
        '',
      );
      return putLease(name, lease);
    };
    world.run(LEASE_MS);
    world.editSpec(limited(1));
    world.run(LEASE_MS);
    kill(world, 'ab');
    world.run(5 * LEASE_MS);
    expect(world.actors).toBe('......cc');
  });

  test('lets members resume with their shards after a longer outage', () => {
    const world = worldOf('abc', limited(1));
    world.operatorUp = false;
    cutOff(world, 'abc');
    world.runUntil(() => world.actors === '........');
    cutOff(world, 'abc', false);
    world.elect();
    world.operatorUp = true;
    world.run(2 * LEASE_MS);
    expect(world.actors).toBe('aaabbbcc');
  });
});
