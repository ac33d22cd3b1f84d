import { describe, expect, test } from 'vitest';
import { LEASES, PODS, REPLICA_SETS, SHARD_SETS } from '../../kube/resources.js';
import { call, metric } from '../support/http.js';

export function operatorSuite(context) {
  const reasonsOf = async (set) => (await set.events()).map(({ type, reason }) => `${type} ${reason}`);

  async function runningSet(spec, options) {
    const set = await context.newSet();
    const [, a, b] = await Promise.all([
      set.startOperator(),
      set.addPod('a', options),
      set.addPod('b', options),
    ]);
    await set.create(spec);
    await set.converged();
    return { set, a, b };
  }

  describe('conditions and Events', () => {
    test('explain no pod, no sidecar, and a sidecar that is not selected', async () => {
      const set = await context.newSet();
      await Promise.all([
        set.startOperator(),
        set.create({ selector: { matchExpressions: [{ key: 'app', operator: 'In', values: ['counter'] }] } }),
      ]);
      await expect
        .poll(() => set.condition('Ready'))
        .toMatchObject({ status: 'False', reason: 'NoPodsMatch' });

      await set.addPod('bare', { sidecar: false });
      const stray = await set.addPod('stray', { labels: { app: 'other' } });
      await expect
        .poll(() => set.condition('Ready'))
        .toMatchObject({ reason: 'SidecarMissing', message: expect.stringContaining('bare') });
      expect(await set.condition('SidecarsSelected')).toMatchObject({
        status: 'False',
        message: expect.stringContaining('stray'),
      });

      await set.client.patch(PODS, stray.ref, { metadata: { labels: { app: 'counter' } } });
      await set.converged([stray]);
      expect((await set.condition('SidecarsRunning')).status).toBe('False');
      await expect
        .poll(() => reasonsOf(set))
        .toEqual(
          expect.arrayContaining([
            'Warning NoPodsMatch',
            'Warning SidecarMissing',
            'Warning PodNotSelected',
            'Normal AllShardsOwned',
          ]),
        );

      await set.client.patch(PODS, stray.ref, { metadata: { labels: { app: 'other' } } });
      await expect.poll(() => stray.heldShards()).toEqual([]);
    });

    test('tell of a frozen sidecar once, and the log says where its shards went', async () => {
      const { set, a, b } = await runningSet({ failover: { leaseSeconds: 3 } });
      await expect.poll(() => reasonsOf(set)).toContain('Normal AllShardsOwned');
      const [before, { shards }] = [(await set.events()).length, (await set.status()).members[0]];
      a.sidecar.signal('SIGSTOP');
      await expect.poll(async () => (await set.condition('SidecarsRunning')).reason).toBe('SidecarStopped');
      const epoch = Math.max(...(await b.heldShards()).map((grant) => grant.epoch));
      expect(set.operators[0].logs.filter(({ reason }) => reason === 'revoked')).toMatchObject([
        { msg: 'shards moved', set: set.name, shards, from: 'a', to: 'b', epoch },
      ]);
      a.sidecar.signal('SIGCONT');
      await set.converged();
      // Events are posted in order, so this one shows that no other is still to come.
      await set.addPod('stray', { labels: {} });
      await expect.poll(() => reasonsOf(set)).toContain('Warning PodNotSelected');
      expect((await reasonsOf(set)).slice(before)).toEqual(['Warning Failover', 'Warning PodNotSelected']);
    });

    test('tell a set that is scaled to zero from one whose pods cannot be created', async () => {
      const set = await context.newSet();
      const labels = { app: set.name };
      const template = { metadata: { labels }, spec: { containers: [{ name: 'app', image: 'app' }] } };
      const [operator] = await Promise.all([
        set.startOperator(),
        set.client.save(REPLICA_SETS, {
          metadata: set.ref,
          spec: { replicas: 0, selector: { matchLabels: labels }, template },
        }),
      ]);
      await set.create();
      const state = async () => [
        (await set.condition('Ready'))?.reason,
        await metric(operator.url, 'shardset_scaled_to_zero'),
      ];
      await expect.poll(state).toEqual(['ScaledToZero', 1]);
      await set.client.patch(REPLICA_SETS, set.ref, { spec: { replicas: 1 } });
      await expect.poll(state).toEqual(['NoPodsMatch', 0]);
    });

    test('explain a handoff past its deadline', async () => {
      const { set, a, b } = await runningSet({
        handoff: { timeoutSeconds: 1 },
        failover: { leaseSeconds: 300 },
      });
      a.sidecar.signal('SIGSTOP');
      await a.delete(30);
      await expect
        .poll(() => set.condition('HandoffsOnTime'))
        .toMatchObject({ status: 'False', reason: 'HandoffOverdue' });
      await expect.poll(() => reasonsOf(set)).toContain('Warning HandoffOverdue');
      expect(await b.heldShards()).toHaveLength(8);
      a.sidecar.signal('SIGCONT');
      await set.converged([b]);
    });
  });

  // Leases of 300 s outlast these tests, so whatever moves here did not wait for one.
  describe('the operator', () => {
    test('hands the leadership over on SIGTERM', async () => {
      const set = await context.newSet();
      const flags = [`--namespace=${set.namespace}`, '--leader-lease-seconds=300'];
      await Promise.all([set.startOperator(flags), set.startOperator(flags), set.create()]);
      await expect.poll(() => set.status()).toBeDefined();
      const [
        leader,
        {
          leader: { term },
        },
      ] = [await set.leader(), await set.status()];
      const leading = await Promise.all(
        set.operators.map(({ url }) => metric(url, 'shardset_operator_leader')),
      );
      expect(leading.sort()).toEqual([0, 1]);
      expect(await leader.end('SIGTERM')).toBe(0);
      await expect.poll(async () => (await set.status()).leader.term).toBeGreaterThan(term);
    });

    test('serves all namespaces, and a corrupt set holds up no other', async () => {
      const [broken, healthy] = [await context.newSet(), await context.newSet()];
      const operator = await broken.startOperator([`--leader-namespace=${broken.namespace}`]);
      const [victim] = await Promise.all([broken.addPod('a'), broken.create()]);
      await broken.converged();
      const [row] = (await broken.status()).members;
      await broken.client.patch(
        SHARD_SETS,
        broken.ref,
        { status: { members: [row, { ...row, id: 'other.1' }] } },
        'status',
      );
      await expect
        .poll(() => broken.condition('Ready'))
        .toMatchObject({ reason: 'Unreadable', message: expect.stringContaining('two owners') });
      await expect.poll(() => victim.heldShards()).toEqual([]);

      await Promise.all([healthy.addPod('a'), healthy.create()]);
      await healthy.converged();
      const assigned = `shardset_shards{namespace="${healthy.namespace}",set="counter",state="assigned"}`;
      await expect.poll(() => metric(operator.url, assigned)).toBe(16);
    });

    test('fails over at once when the kubelet reports that the containers have ended', async () => {
      const { set, a, b } = await runningSet({ failover: { leaseSeconds: 300 } });
      await a.sidecar.end();
      await a.report({
        phase: 'Failed',
        containerStatuses: [{ name: 'app', image: 'app', state: { terminated: { exitCode: 1 } } }],
      });
      await set.converged([b]);
      await a.delete(0);
      await expect
        .poll(() => set.client.get(LEASES, { namespace: set.namespace, name: `shardset-${a.uid}` }))
        .toBeNull();
    });

    test("gives a restarted sidecar its pod's shards under new epochs", async () => {
      const { set, a, b } = await runningSet({ failover: { leaseSeconds: 300 } }, { app: 'attached' });
      const [before, others] = [await a.heldShards(), await b.heldShards()];
      await a.sidecar.end();
      await a.startSidecar();
      await set.converged();
      const after = await a.heldShards();
      expect(after.map(({ shard }) => shard)).toEqual(before.map(({ shard }) => shard));
      expect(after[0].epoch).toBeGreaterThan(before[0].epoch);
      expect(await b.heldShards()).toEqual(others);
      expect(set.history.violations()).toEqual([]);
    });

    test('under Confirmed, leaves a silent pod its shards until the pod is gone', async () => {
      const { set, a, b } = await runningSet({ failover: { policy: 'Confirmed', leaseSeconds: 2 } });
      await a.sidecar.end();
      const renewals = () => metric(b.peerUrl, 'shardset_sidecar_lease_renewals_total{result="ok"}');
      const twoLeasesLater = (await renewals()) + 8;
      await expect.poll(renewals).toBeGreaterThan(twoLeasesLater);
      expect(await set.loads()).toEqual({ a: 8, b: 8 });
      expect((await set.condition('Ready')).reason).toBe('OwnerSilent');
      await a.delete(0);
      await set.converged([b]);
    });

    test('raises epochs across a re-creation of the set', async () => {
      const { set, a } = await runningSet({}, { app: 'attached' });
      const [before] = await a.heldShards();
      await set.client.delete(SHARD_SETS, { metadata: set.ref });
      await set.create({ shards: 32 });
      await set.converged();
      expect((await a.heldShards())[0].epoch).toBeGreaterThan(before.epoch);
      expect(set.history.violations()).toEqual([]);
    });

    test('checks a pod that a peer reports', async () => {
      const { set, a, b } = await runningSet({ failover: { leaseSeconds: 300 } });
      expect((await call(`${b.url}/v1/unreachable`, { pod: 'a' })).body).toEqual({ reported: false });
      await a.sidecar.end();
      expect((await call(`${b.url}/v1/unreachable`, { pod: 'a' })).body).toEqual({ reported: true });
      await expect.poll(() => set.operators[0].logs.map(({ msg }) => msg)).toContain('b cannot reach a.');
      expect(await set.loads()).toEqual({ a: 8, b: 8 });
    });
  });
}
