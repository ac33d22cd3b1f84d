import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { microTime } from '../../core/kube/objects.js';
import { parseSpec } from '../../core/resource/spec.js';
import { Informer } from '../../kube/informer.js';
import { EVENTS, LEASES, PODS, REPLICA_SETS, SHARD_SETS, STATEFUL_SETS } from '../../kube/resources.js';
import { requestToken, reviewPeer } from '../../kube/reviews.js';
import { createLogger } from '../../runtime/log.js';

/** What ShardSet assumes of an API server. It runs against the embedded one and the real one alike. */
export function contractSuite(context) {
  let client, namespace;
  beforeEach(async () => {
    client = context.plane.client;
    namespace = await context.plane.newNamespace();
  });

  const refused = (status) => expect.objectContaining({ status });
  const lease = (name, labels) => ({
    metadata: { namespace, name, labels },
    spec: { holderIdentity: 'a', renewTime: microTime(0) },
  });
  const held = (object, holderIdentity) => ({ ...object, spec: { ...object.spec, holderIdentity } });
  const selector = { matchLabels: { app: 'a' } };
  const shardSet = (spec, name = 's') => ({
    metadata: { namespace, name },
    spec: { shards: 4, selector, ...spec },
  });
  const status = {
    formatVersion: 1,
    observedGeneration: 1,
    leader: { identity: 'a', term: Number.MAX_SAFE_INTEGER },
    lastEpoch: 0,
    counts: { assigned: 0, unassigned: 4, moving: 0, members: 0 },
    conditions: [],
    members: [],
  };
  const watchFor = async (scope, resourceVersion) => {
    const events = [];
    await client.watch(LEASES, { namespace, ...scope }, { resourceVersion, timeoutSeconds: 1 }, (event) =>
      events.push(event),
    );
    return events
      .filter(({ type }) => type !== 'BOOKMARK')
      .map(({ type, object }) => `${type} ${object.metadata.name}`);
  };

  describe('writes', () => {
    test('a name can be created once', async () => {
      const created = await client.save(LEASES, lease('l'));
      expect(created.metadata.uid).toMatch(/^[-0-9a-f]{36}$/);
      await expect(client.save(LEASES, lease('l'))).rejects.toEqual(refused(409));
      expect(await client.get(LEASES, created.metadata)).toEqual(created);
      expect(await client.get(LEASES, { namespace, name: 'other' })).toBeNull();
    });

    test('of many writes on one version, exactly one commits', async () => {
      const created = await client.save(LEASES, lease('l'));
      const results = await Promise.allSettled(
        [...'bcdefg'].map((holder) => client.save(LEASES, held(created, holder))),
      );
      expect(results.map(({ reason }) => reason?.status ?? 200).sort()).toEqual([
        200, 409, 409, 409, 409, 409,
      ]);
    });

    test('a write that changes nothing keeps the version', async () => {
      const created = await client.save(LEASES, lease('l'));
      expect((await client.save(LEASES, created)).metadata.resourceVersion).toBe(
        created.metadata.resourceVersion,
      );
    });

    test('an update brings back a deleted Lease only if it carries no UID', async () => {
      const created = await client.save(LEASES, lease('l'));
      await client.delete(LEASES, created);
      await expect(client.save(LEASES, created)).rejects.toEqual(refused(409));
      const revived = await client.save(LEASES, {
        ...created,
        metadata: { ...created.metadata, uid: undefined },
      });
      expect(revived.metadata.uid).not.toBe(created.metadata.uid);
    });

    test('a delete is conditional too', async () => {
      const created = await client.save(LEASES, lease('l'));
      await client.save(LEASES, held(created, 'b'));
      await expect(client.delete(LEASES, created)).rejects.toEqual(refused(409));
    });

    test('a Lease time needs six fractional digits', async () => {
      const spec = { renewTime: new Date().toISOString() };
      await expect(client.save(LEASES, { ...lease('l'), spec })).rejects.toEqual(refused(400));
    });

    test('a pod on a node is deleted in two steps', async () => {
      const spec = { nodeName: 'node', containers: [{ name: 'app', image: 'app' }] };
      const ref = { namespace, name: 'p' };
      await client.save(PODS, { metadata: ref, spec });
      await client.patch(PODS, ref, { status: { phase: 'Running' } }, 'status');
      await client.delete(PODS, { metadata: ref }, 30);
      expect(await client.get(PODS, ref)).toMatchObject({
        metadata: { deletionTimestamp: expect.any(String) },
        status: { phase: 'Running' },
      });
      await client.delete(PODS, { metadata: ref }, 0);
      expect(await client.get(PODS, ref)).toBeNull();
    });
  });

  describe('ShardSets', () => {
    test("get core's defaults", async () => {
      const given = shardSet({ rebalance: { maxMoves: 5 } });
      expect((await client.save(SHARD_SETS, given)).spec).toEqual(parseSpec(given.spec));
    });

    test('spec and status are written apart, under one version', async () => {
      const created = await client.save(SHARD_SETS, { ...shardSet(), status });
      expect(created.status).toBeUndefined();
      const withStatus = await client.saveStatus(SHARD_SETS, {
        ...created,
        spec: { ...created.spec, handoff: { timeoutSeconds: 1 } },
        status,
      });
      expect(withStatus).toMatchObject({ metadata: { generation: 1 }, spec: created.spec, status });
      const edited = await client.patch(SHARD_SETS, created.metadata, {
        spec: { rebalance: { paused: true } },
        status: null,
      });
      expect(edited).toMatchObject({ metadata: { generation: 2 }, status });
      await expect(client.saveStatus(SHARD_SETS, withStatus)).rejects.toEqual(refused(409));
    });

    test('a status write for a deleted set does not land on its successor', async () => {
      const first = await client.save(SHARD_SETS, shardSet());
      await client.delete(SHARD_SETS, first);
      await expect(client.saveStatus(SHARD_SETS, { ...first, status })).rejects.toEqual(refused(404));
      await client.save(SHARD_SETS, shardSet());
      await expect(client.saveStatus(SHARD_SETS, { ...first, status })).rejects.toEqual(refused(409));
    });

    test.each([
      [{ shards: 5 }, 'shards cannot change'],
      [{ hash: 'pekko' }, 'hash cannot change'],
      [{ selector: { matchLabels: null } }, 'selector must not be empty'],
      [{ selector: { matchExpressions: [{ key: 'a', operator: 'Exists', values: ['b'] }] } }, 'take none'],
      [{ rebalance: { maxMoves: '200%' } }, 'a percentage from 1% to 100%'],
      [{ rebalance: { maxMoves: 0 } }, 'a count of at least 1'],
      [{ failover: { leaseSeconds: 1 } }, 'spec.failover.leaseSeconds'],
    ])('the change %j is refused', async (spec, message) => {
      const { metadata } = await client.save(SHARD_SETS, shardSet());
      const error = await client.patch(SHARD_SETS, metadata, { spec }).catch((refusal) => refusal);
      expect(error.status).toBe(422);
      expect(error.message).toEqual(expect.stringContaining(message));
    });

    test('a name too long for a label is refused', async () => {
      await expect(client.save(SHARD_SETS, shardSet({}, 'x'.repeat(64)))).rejects.toThrow(
        'at most 63 characters',
      );
    });
  });

  test("a peer token counts only if it is genuine, for our audience, and its account's rights reach the set", async () => {
    const tokenOf = (name, audience, ofNamespace = namespace) =>
      requestToken(client, { namespace: ofNamespace, name }, audience, 600);
    const review = async (token) => reviewPeer(client, await token, { namespace, name: 's' });
    const genuine = await tokenOf('default', 'shardset.dev');
    await expect.poll(() => review(genuine)).toBeUndefined();
    expect(await review(genuine.replace(/\.[^.]+$/, '.AAAA'))).toContain('not valid');
    expect(await review(tokenOf('default', 'another'))).toContain('not valid');
    expect(await review(tokenOf('stranger', 'shardset.dev'))).toContain('may not create shardsets/route');
    expect(await review(tokenOf('default', 'shardset.dev', await context.plane.newNamespace()))).toContain(
      'may not',
    );
  });

  describe('reads', () => {
    test('every resource that the operator uses can be listed', async () => {
      for (const resource of [SHARD_SETS, LEASES, PODS, EVENTS, REPLICA_SETS, STATEFUL_SETS]) {
        expect((await client.list(resource, { namespace })).items).toEqual([]);
      }
      await client.checkReady();
    });

    test('a 404 for an unknown resource is an error, not a missing object', async () => {
      await expect(client.get({ ...SHARD_SETS, plural: 'others' }, { namespace, name: 's' })).rejects.toEqual(
        refused(404),
      );
    });

    test('a watch replays what followed a list, in order and within its selectors', async () => {
      await client.save(LEASES, lease('before', { set: 'a' }));
      const { resourceVersion } = (await client.list(LEASES, { namespace })).metadata;
      const one = await client.save(LEASES, held(await client.save(LEASES, lease('one', { set: 'a' })), 'b'));
      await client.delete(LEASES, await client.save(LEASES, lease('two')));
      await client.patch(LEASES, one.metadata, { metadata: { labels: null } });
      expect(await watchFor({ labelSelector: 'set' }, resourceVersion)).toEqual([
        'ADDED one',
        'MODIFIED one',
        'DELETED one',
      ]);
      expect(await watchFor({ fieldSelector: 'metadata.name=two' }, resourceVersion)).toEqual([
        'ADDED two',
        'DELETED two',
      ]);
    });

    test('an informer reads more than a page, and catches up after a restart, which expires its version', async () => {
      const stop = new AbortController();
      onTestFinished(() => stop.abort());
      for (let batch = 0; batch < 51; batch++) {
        await Promise.all(
          [...Array(10).keys()].map((index) => client.save(LEASES, lease(`l${batch * 10 + index}`))),
        );
      }
      const log = createLogger('test', 'silent');
      const informer = new Informer({
        client,
        log,
        resource: LEASES,
        scope: { namespace },
        keep: (object) => object,
        onChange() {},
      });
      void informer.run(stop.signal);
      await expect.poll(() => informer.all().length).toBe(510);
      const first = informer.get({ namespace, name: 'l0' });

      await context.plane.stopApiServer();
      await expect.poll(() => informer.synced).toBe(false);
      await context.plane.startApiServer();
      await client.delete(LEASES, first);
      await expect.poll(() => informer.all().length).toBe(509);
      await expect(watchFor({}, first.metadata.resourceVersion)).rejects.toEqual(refused(410));
    });
  });
}
