import { describe, expect, test } from 'vitest';
import { podFacts } from '../../../core/operator/pods.js';
import { outdatedPods, revisionOf, workloadFacts } from '../../../core/operator/revisions.js';
import { Random } from '../../sim/random.js';
import { argoReplicaSet } from '../../support/argo.js';
import { report } from '../../support/report.js';
import { caseCount } from '../../support/length.js';
import { World } from './world.js';

const SHARDS = 240;
const REPLICAS = 8;

/** A workload's controller and its kubelets, over the real operator and sidecar rules. */
class Workload {
  pods = [];
  version = 1;
  moves = 0;
  /** The most that a pod of a version above the first has held. */
  peak = 0;
  private created = 0;
  private epochs;

  constructor(spec, seed) {
    this.random = new Random(seed);
    this.world = new World({ shards: SHARDS, ...spec }, []);
    for (let count = 0; count < REPLICAS; count++) this.create(0);
    this.until(() => this.isAtRest);
    this.moves = 0;
  }

  get staying() {
    return this.pods.filter(({ isLeaving }) => !isLeaving);
  }

  get isAtRest() {
    const { status } = this.world;
    return (
      this.pods.every((pod) => pod.isReady && !pod.isLeaving) &&
      status.members.filter(({ state }) => !state).length === this.pods.length &&
      status.conditions.slice(0, 2).every((each) => each.status === 'True')
    );
  }

  heldBy(version) {
    return this.world.assignments.owners.filter((owner) => owner?.revision === `v${version}`).length;
  }

  /** The sidecar sees the app up to 500 ms after the kubelet does. */
  create(startMs = this.random.between(1000, 6000)) {
    const readyAtMs = this.world.nowMs + startMs;
    const pod = {
      name: `p${this.created++}`,
      version: this.version,
      readyAtMs,
      appSeenAtMs: readyAtMs + this.random.between(0, 500),
    };
    this.pods.push(pod);
    this.publish(pod);
    pod.sidecar = this.world.startSidecar(pod.name, { probesApp: true });
  }

  delete(pod) {
    pod.isLeaving = true;
    this.publish(pod);
  }

  publish({ name, version, isReady = false, isLeaving = false }) {
    const labels = { app: 'x', 'pod-template-hash': `v${version}` };
    this.world.putPod(name, {
      labels,
      ready: isReady,
      terminating: isLeaving,
      controller: { uid: `rs${version}` },
    });
  }

  rollTo(version) {
    this.version = version;
    this.world.workloads = [1, 2].map((each) => ({
      metadata: { uid: `rs${each}` },
      deploymentUid: 'd',
      deploymentRevision: each === version ? 2 : 1,
    }));
    return this;
  }

  until(condition, control = () => undefined) {
    this.world.runUntil(() => {
      this.sync();
      control();
      return condition();
    }, 300_000);
    return this;
  }

  /** `isOneByOne` waits for each old pod to be gone, as a StatefulSet does. */
  finish({ surge, unavailable, isOneByOne }) {
    const isOld = ({ version }) => version !== this.version;
    return this.until(
      () => !this.pods.some(isOld) && this.pods.length === REPLICAS && this.isAtRest,
      () => {
        const counted = () => (isOneByOne ? this.pods : this.staying);
        while (
          counted().length < REPLICAS + surge &&
          this.staying.filter((pod) => !isOld(pod)).length < REPLICAS
        )
          this.create();
        const spare = this.staying.filter(({ isReady }) => isReady).length - (REPLICAS - unavailable);
        for (const pod of this.staying.filter(isOld).slice(0, Math.max(0, spare))) this.delete(pod);
      },
    );
  }

  private sync() {
    const { world } = this;
    for (const pod of this.pods) {
      const { member, clockMs } = pod.sidecar;
      if (!pod.isReady && world.nowMs >= pod.readyAtMs) this.publish(Object.assign(pod, { isReady: true }));
      if (world.nowMs >= pod.appSeenAtMs) member.recordProbe('ok', clockMs);
      if (pod.isLeaving && member.isDrained) member.drain('exiting', clockMs);
      if (!member.hasLeft) continue;
      world.kill(pod.sidecar);
      world.pods.delete(pod.name);
      this.pods = this.pods.filter((other) => other !== pod);
    }
    const { owners, members } = world.assignments;
    const epochs = owners.map((owner, shard) => owner?.grants.get(shard) ?? this.epochs?.[shard]);
    this.moves += epochs.filter((epoch, shard) => epoch !== this.epochs?.[shard]).length;
    this.epochs = epochs;
    for (const { revision, grants } of members)
      if (revision !== 'v1') this.peak = Math.max(this.peak, grants.size);
  }
}

/** The worst of several runs. Every shard has to move once, and a pod's share in the end is 1. */
function worstOf(title, spec, style, run = (workload) => workload.rollTo(2).finish(style)) {
  const runs = Array.from({ length: caseCount(1, 5) }, (_, index) => run(new Workload(spec, index + 1)));
  const figures = {
    moves: Math.max(...runs.map(({ moves }) => moves)) / SHARDS,
    peak: Math.max(...runs.map(({ peak }) => peak)) / (SHARDS / REPLICAS),
  };
  report(title, figures);
  return figures;
}

const BOUNDED = { rollout: {} };

describe('a rollout', () => {
  test('with full surge moves each shard exactly once', () => {
    for (const spec of [{}, BOUNDED])
      expect(worstOf('full surge', spec, { surge: REPLICAS, unavailable: 0 })).toEqual({ moves: 1, peak: 1 });
  });

  test.each([
    ['25% surge', { surge: 2, unavailable: 2 }, 1.6],
    ['one pod at a time', { surge: 0, unavailable: 1, isOneByOne: true }, 1.3],
  ])('with %s keeps a new pod within its bound', (title, style, mostMoves) => {
    worstOf(`${title}, unbounded`, {}, style);
    const { moves, peak } = worstOf(title, BOUNDED, style);
    expect(peak).toBeLessThanOrEqual((1.25 * REPLICAS) / (REPLICAS - style.unavailable));
    expect(moves).toBeLessThan(mostMoves);
  });

  test('that takes half the old pods at once buries the first new one only without spec.rollout', () => {
    const hasty = (workload) => {
      workload.rollTo(2).create(0);
      workload.until(() => workload.world.status.members.filter(({ state }) => !state).length === 9);
      for (const pod of workload.staying.slice(0, 4)) workload.delete(pod);
      return workload.until(() => workload.pods.length === 5);
    };
    expect(worstOf('half at once, unbounded', {}, undefined, hasty).peak).toBe(4);
    expect(worstOf('half at once', BOUNDED, undefined, hasty).peak).toBeLessThan((1.25 * REPLICAS) / 5);
  });

  test.each([0, 5, 50])('gives a paused canary %i percent, and a rollback converges', (percent) => {
    const workload = new Workload({ rollout: { canary: { percent } } }, 1);
    workload.rollTo(2).create();
    workload.until(() => workload.isAtRest);
    const share = (SHARDS * percent) / 100;
    expect(workload.heldBy(2)).toEqual(share);
    expect(workload.moves).toEqual(share);
    const { statusWrites } = workload.world;
    workload.world.run(10_000);
    expect(workload.world.statusWrites).toBe(statusWrites);

    workload.rollTo(1).finish({ surge: 2, unavailable: 0 });
    expect(workload.heldBy(1)).toEqual(SHARDS);
    expect(workload.moves).toEqual(2 * share);
  });

  test('that goes on past its canary does not leave the old pods their share', () => {
    const workload = new Workload({ rollout: { canary: { percent: 5 } } }, 1)
      .rollTo(2)
      .finish({ surge: 2, unavailable: 0 });
    expect(workload.moves).toBeLessThan(1.2 * SHARDS);
    expect(workload.world.notices.map(({ reason }) => reason)).toContain('CanaryExceeded');
  });

  test('that is undone halfway converges', () => {
    const workload = new Workload(BOUNDED, 1).rollTo(2);
    for (const pod of workload.staying.slice(0, 4)) {
      workload.create();
      workload.delete(pod);
    }
    workload.until(() => workload.pods.length === REPLICAS && workload.pods.every(({ isReady }) => isReady));
    expect(workload.rollTo(1).finish({ surge: 2, unavailable: 2 }).heldBy(1)).toBe(SHARDS);
  });
});

describe('under Argo Rollouts', () => {
  /** Each ReplicaSet has one pod, and both go by the ReplicaSet's key. */
  function newestAmong(replicaSets) {
    const names = Object.keys(replicaSets);
    const workloads = names.map((uid) =>
      workloadFacts({ ...replicaSets[uid], metadata: { ...replicaSets[uid].metadata, uid } }),
    );
    const pods = names.map((uid) =>
      podFacts({ metadata: { uid, ownerReferences: [{ uid, controller: true }] } }),
    );
    const outdated = outdatedPods(pods, workloads);
    expect(outdatedPods(pods, workloads.toReversed())).toEqual(outdated);
    return names.filter((name) => !outdated.has(name));
  }
  const at = (revision, replicas, more) =>
    argoReplicaSet('hash', { revision, replicas, desired: 4, ...more });
  const DUE = { isDueToScaleDown: true };

  test.each([
    ['a canary is newest', at(9, 3), at(10, 1), 'next'],
    ['so is one beside a stable ReplicaSet that traffic routing keeps whole', at(1, 4), at(2, 1), 'next'],
    ['a rollback renumbers the stable ReplicaSet', at(3, 3), at(2, 1), 'stable'],
    ['an abort scales the canary to 0', at(1, 4), at(2, 0), 'stable'],
    ['or sets a time for that', at(1, 4), at(2, 1, DUE), 'stable'],
    ['a preview waits for its promotion', at(1, 4), at(2, 4), 'stable'],
    ['a promotion sets a time for the old pods to go', at(1, 4, DUE), at(2, 4), 'next'],
    ['or scales them down at once', at(1, 0), at(2, 4), 'next'],
    ['an abort after the promotion goes back', at(1, 4), at(2, 4, DUE), 'stable'],
    [
      'a Rollout that is scaled to 0 keeps its order',
      at(1, 0, { desired: 0 }),
      at(2, 0, { desired: 0 }),
      'next',
    ],
    [
      'a lone stable pod is never taken for the canary',
      at(1, 1, { desired: 1 }),
      at(2, 1, { desired: 1 }),
      'next',
    ],
    ['even after an abort', at(1, 1, { desired: 1 }), at(2, 1, { desired: 1, ...DUE }), 'next'],
    ['an adopted ReplicaSet with no revision is old', at(undefined, 3), at(1, 1), 'next'],
  ])('%s', (_title, stable, next, newest) => expect(newestAmong({ stable, next })).toEqual([newest]));

  test('a preview that replaces another waits too', () => {
    expect(newestAmong({ active: at(1, 4), replaced: at(2, 4), preview: at(3, 4) })).toEqual(['active']);
    expect(newestAmong({ former: at(1, 4, DUE), active: at(2, 4), preview: at(3, 4) })).toEqual(['active']);
  });

  test("a Deployment's revision that was copied from a converted manifest is ignored", () => {
    const copied = (revision) => ({ annotations: { 'deployment.kubernetes.io/revision': revision } });
    expect(newestAmong({ stable: at(1, 3, copied('7')), next: at(2, 1, copied('6')) })).toEqual(['next']);
  });

  test('the Deployment of a workloadRef, and each Rollout, speak only for their own pods', () => {
    const ofDeployment = (revision) => ({
      metadata: {
        annotations: { 'deployment.kubernetes.io/revision': `${revision}` },
        ownerReferences: [{ apiVersion: 'apps/v1', kind: 'Deployment', uid: 'deployment', controller: true }],
      },
    });
    expect(
      newestAmong({
        d6: ofDeployment(6),
        d7: ofDeployment(7),
        r1: at(1, 4),
        other: at(5, 1, { rollout: 'other' }),
      }),
    ).toEqual(['d7', 'r1', 'other']);
  });

  test("a pod's revision is Argo's hash, whatever its template was copied from", () => {
    const labels = { 'pod-template-hash': 'copied', 'rollouts-pod-template-hash': 'own' };
    expect(revisionOf(podFacts({ metadata: { labels } }))).toBe('own');
  });
});
