import { describe, expect, test } from 'vitest';
import { podFacts } from '../../../core/operator/pods.js';
import { outdatedPods, revisionsAreMixed, workloadFacts } from '../../../core/operator/revisions.js';

const ownedBy = (uid) => (uid ? [{ uid, controller: true }] : undefined);
const pod = (uid, owner, labels = {}) =>
  podFacts({ metadata: { uid, labels, ownerReferences: ownedBy(owner) } });
const replicaSet = (uid, deployment, revision) =>
  workloadFacts({
    metadata: {
      uid,
      ownerReferences: ownedBy(deployment),
      annotations: { 'deployment.kubernetes.io/revision': `${revision}` },
    },
  });

describe('the newest revision', () => {
  const pods = [pod('a', 'rs1'), pod('b', 'rs2')];

  test("is a Deployment's highest, so an undo turns it round", () => {
    expect([...outdatedPods(pods, [replicaSet('rs1', 'd', 9), replicaSet('rs2', 'd', 10)])]).toEqual(['a']);
    expect([...outdatedPods(pods, [replicaSet('rs1', 'd', 11), replicaSet('rs2', 'd', 10)])]).toEqual(['b']);
  });

  test('is not compared across Deployments', () => {
    expect(outdatedPods(pods, [replicaSet('rs1', 'd', 1), replicaSet('rs2', 'e', 7)]).size).toBe(0);
  });

  test("is a StatefulSet's updateRevision", () => {
    const members = ['x', 'y'].map((hash) => pod(hash, 'sts', { 'controller-revision-hash': hash }));
    const workload = workloadFacts({ metadata: { uid: 'sts' }, status: { updateRevision: 'x' } });
    expect([...outdatedPods(members, [workload])]).toEqual(['y']);
  });

  test.each([
    ['v9', 'v10'],
    ['1.2.0-rc1', '1.2.0'],
    ['1.9.3', '1.10.0'],
    [undefined, '1'],
  ])('is overridden by the version label: %s is older than %s', (older, newer) => {
    const labelled = [
      pod('new', 'rs1', { 'shardset.dev/version': newer }),
      pod('old', 'rs2', { 'shardset.dev/version': older }),
    ];
    expect([...outdatedPods(labelled, [replicaSet('rs1', 'd', 1), replicaSet('rs2', 'd', 2)])]).toEqual([
      'old',
    ]);
  });

  test('is mixed with others only while pods of both exist', () => {
    expect([[], ['a'], ['a', 'b']].map((outdated) => revisionsAreMixed(pods, new Set(outdated)))).toEqual([
      false,
      true,
      false,
    ]);
  });
});

describe('a pod has ended', () => {
  const exited = { state: { terminated: { reason: 'Error' } } };
  const running = { state: { running: {} } };
  test.each([
    [
      true,
      'once it has failed and all containers have exited',
      { phase: 'Failed', containerStatuses: [exited] },
    ],
    [
      false,
      'when the garbage collector alone marks it Failed',
      { phase: 'Failed', containerStatuses: [running] },
    ],
    [false, 'when it is Failed with no word on its containers', { phase: 'Failed' }],
    [false, 'while its containers can restart', { phase: 'Running', containerStatuses: [exited] }],
    [
      false,
      'while its sidecar runs',
      { phase: 'Failed', containerStatuses: [exited], initContainerStatuses: [running] },
    ],
    [
      false,
      'when the kubelet lost track',
      {
        phase: 'Failed',
        containerStatuses: [{ state: { terminated: { reason: 'ContainerStatusUnknown' } } }],
      },
    ],
  ])('%s %s', (expected, _when, status) => expect(podFacts({ metadata: {}, status }).ended).toBe(expected));
});
