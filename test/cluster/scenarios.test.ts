// test:pods makes these planned changes, and faults.test.ts and the simulator have these faults.
// @module-tag long
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { LEASES, REPLICA_SETS, SHARD_SETS } from '../../kube/resources.js';
import { call, metric } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const LEASE_SECONDS = 6;

const context = useControlPlane(startControlPlane);

// One set's life, in order. After each step it has converged, and no two owners have ever overlapped.
let set, first;
let podCount = 0;

const addPods = (count, owner) =>
  Promise.all(
    Array.from({ length: count }, () =>
      set.addPod(`pod-${podCount}`, { owner, app: podCount++ % 3 === 2 ? 'polling' : 'attached' }),
    ),
  );
const revisionAnnotation = (revision) => ({ 'deployment.kubernetes.io/revision': `${revision}` });
const replicaSet = (name, revision) =>
  set.client.save(REPLICA_SETS, {
    metadata: {
      namespace: set.namespace,
      name,
      annotations: revisionAnnotation(revision),
      ownerReferences: [
        { apiVersion: 'apps/v1', kind: 'Deployment', name: 'counter', uid: 'deployment', controller: true },
      ],
    },
    spec: {
      selector: { matchLabels: { name } },
      template: { metadata: { labels: { name } }, spec: { containers: [{ name: 'app', image: 'app' }] } },
    },
  });
const pods = () => [...set.pods.values()];
const leases = async () =>
  (await set.client.list(LEASES, { namespace: set.namespace, labelSelector: 'shardset.dev/set' })).items;
const terminate = async (pod) => expect(await pod.terminate()).toEqual({ drained: true, code: 0 });

/** Counts time in a member's renewals, so that waiting for silence is waiting for a condition. */
async function afterRenewals(count) {
  const renewals = () => metric(pods()[0].peerUrl, 'shardset_sidecar_lease_renewals_total{result="ok"}');
  const target = (await renewals()) + count;
  await expect.poll(renewals).toBeGreaterThanOrEqual(target);
}

async function replaceAll(owner) {
  for (const old of pods()) {
    const [added] = await addPods(1, owner);
    await expect
      .poll(async () => (await set.status()).members.find(({ pod }) => pod === added.name))
      .toSatisfy((row) => row && !row.state);
    expect((await set.condition('Balanced')).reason).toBe('RevisionsMixed');
    const others = pods().filter((pod) => pod !== old && pod.owner !== owner);
    const before = await set.loads();
    await terminate(old);
    await expect.poll(async () => (await set.loads())[old.name]).toBeUndefined();
    const after = await set.loads();
    for (const { name } of others) expect(after[name]).toBe(before[name]);
  }
}

describe('a 256-shard set', () => {
  beforeAll(async () => {
    set = await context.sharedSet();
    await Promise.all([set.startOperator(), set.startOperator()]);
    first = await replicaSet('first', 1);
  });

  afterEach(({ task }) => {
    if (task.result.state === 'fail') set.printLogs();
    expect(set.history.violations().slice(0, 3)).toEqual([]);
  });

  test('on 3 pods ends Ready and even, and every sidecar locates every key alike', async () => {
    await addPods(3, first);
    const manifest = set.manifest({
      shards: 256,
      failover: { leaseSeconds: LEASE_SECONDS },
      rebalance: { intervalSeconds: 1, maxMoves: '25%' },
    });
    await context.plane.kubectl(['apply', '-f', '-'], JSON.stringify(manifest));
    await context.plane.kubectl([
      '-n',
      set.namespace,
      'wait',
      '--for=condition=Ready',
      'shardset/counter',
      '--timeout=60s',
    ]);
    await set.converged();
    expect(Object.values(await set.loads()).sort()).toEqual([85, 85, 86]);

    const shards = new Set();
    for (let key = 0; shards.size < 256; key++) {
      const answers = await Promise.all(
        pods().map(async ({ url }) => (await call(`${url}/v1/locate?key=k${key}`)).body),
      );
      const [{ shard, owner, epoch }] = answers;
      expect(answers).toEqual(pods().map(({ name }) => ({ shard, owner, epoch, local: name === owner.pod })));
      shards.add(shard);
    }
  });

  test('scales from 3 to 5 with no move between the old pods, and then to 2', async () => {
    const kept = pods();
    const grants = await Promise.all(kept.map((pod) => pod.heldShards()));
    await addPods(2, first);
    await set.converged();
    for (const [index, pod] of kept.entries())
      expect(grants[index]).toEqual(expect.arrayContaining(await pod.heldShards()));

    await Promise.all(pods().slice(0, 3).map(terminate));
    await set.converged();
    expect(Object.values(await set.loads())).toEqual([128, 128]);
    await expect.poll(async () => (await leases()).length).toBe(2);
  });

  test('follows a rollout, giving nothing to old pods', async () => {
    await replaceAll(await replicaSet('second', 2));
    await set.converged();
    expect(Object.keys(await set.loads())).toEqual(['pod-5', 'pod-6']);
  });

  test('follows its rollback', async () => {
    await set.client.patch(REPLICA_SETS, first.metadata, {
      metadata: { annotations: revisionAnnotation(3) },
    });
    await replaceAll(first);
    await addPods(1, first);
    await set.converged();
    expect(Object.keys(await set.loads())).toEqual(['pod-7', 'pod-8', 'pod-9']);
  });

  test('fails a killed sidecar over, and takes it back when it restarts', async () => {
    const [victim, ...others] = pods();
    await victim.sidecar.end();
    await set.converged(others);
    await victim.startSidecar();
    await set.converged();
    expect((await set.events()).map(({ message }) => message)).toContainEqual(
      expect.stringMatching(/^pod-7 lost 8\d shards: its lease ran out/),
    );
  });

  test('fails a frozen sidecar over, which acts on nothing when it thaws', async () => {
    const [victim, ...others] = pods();
    const [{ shard }] = await victim.heldShards();
    const staleToken = await victim.token(shard);
    victim.sidecar.signal('SIGSTOP');
    const askedWhileFrozen = call(`${victim.url}/v1/fence/token`, { shard });
    await set.converged(others);
    victim.sidecar.signal('SIGCONT');
    expect((await askedWhileFrozen).body).toMatchObject({ code: 'not_owner', class: 'stale_owner' });
    expect((await others[0].check(staleToken, 'vm')).status).toBe(412);
    await set.converged();
  });

  test('outlives a killed leader with no move', async () => {
    const { leader, lastEpoch } = await set.status();
    await (await set.leader()).end();
    expect(await pods()[0].heldShards()).not.toEqual([]);
    await expect.poll(async () => (await set.status()).leader.term).toBeGreaterThan(leader.term);
    await afterRenewals(5);
    expect((await set.status()).lastEpoch).toBe(lastEpoch);
    await set.startOperator();
    await set.converged();
  });

  test('takes no write from a resumed ex-leader', async () => {
    const deposed = await set.leader();
    deposed.signal('SIGSTOP');
    await addPods(1, first);
    await set.converged();
    const settled = await set.read();
    expect(settled.status.leader.identity).not.toBe(deposed.identity);

    deposed.signal('SIGCONT');
    await expect.poll(() => deposed.logs.map(({ msg }) => msg)).toContain('stopped leading');
    await afterRenewals(2);
    expect((await set.read()).metadata.resourceVersion).toBe(settled.metadata.resourceVersion);
    expect(await metric(deposed.url, 'shardset_operator_leader')).toBe(0);
  });

  test('without ride-through, stops acting while the API server is down, and resumes when it is back', async () => {
    await set.client.patch(SHARD_SETS, set.ref, { spec: { failover: { rideThrough: false } } });
    await expect.poll(async () => (await set.condition('Witnessed')).reason).toBe('WitnessesOff');
    await afterRenewals(1);
    const { lastEpoch } = await set.status();
    await context.plane.stopApiServer();
    for (const pod of pods()) await expect.poll(() => pod.heldShards()).toEqual([]);
    await context.plane.startApiServer();
    await set.converged();
    await afterRenewals(6);
    expect((await set.status()).lastEpoch).toBe(lastEpoch);
    await terminate(pods().at(-1));
    await set.converged();
  });

  test('is then silent', async () => {
    await afterRenewals(2);
    const [{ metadata }, events] = [await set.read(), await set.events()];
    await afterRenewals(8);
    expect((await set.client.get(SHARD_SETS, set.ref)).metadata.resourceVersion).toBe(
      metadata.resourceVersion,
    );
    expect(await set.events()).toHaveLength(events.length);
  });

  test('has a history that covers every pod and shard', () => {
    const acted = set.history.intervals.filter(({ startMs, endMs }) => endMs > startMs);
    expect(new Set(acted.map(({ owner }) => owner)).size).toBe(podCount);
    expect(new Set(acted.map(({ shard }) => shard)).size).toBe(256);
  });
});
