import { describe, expect, test } from 'vitest';
import { LEASES, SHARD_RANGES, SHARD_RUNS, SHARD_SETS } from '../../kube/resources.js';
import { commandFor } from '../support/command.js';
import { call } from '../support/http.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { StateApp } from '../support/state-app.js';
import { hex, TestRun } from '../support/test-run.js';
import { useControlPlane } from '../support/test-set.js';
import { RELEASES, RELEASES_SINCE_0_2, TODAY } from './builds.js';
import { applyCrds, startOperator, startWithoutCrds } from './control-plane.js';
import { beside, describeBesideEachRelease } from './live.js';

const context = useControlPlane(startWithoutCrds);
const complaintsOf = ({ logs }) => logs.filter(({ level }) => level === 'warn' || level === 'error');
const memberLease = (pod) => pod.set.client.get(LEASES, { ...pod.ref, name: `shardset-${pod.uid}` });

/** A converged set with an operator of one build, and a pod for each of the others. */
async function startSet(operatorBuild, podBuilds, spec) {
  const set = await context.newSet();
  await applyCrds(context.plane, operatorBuild);
  const [operator, ...pods] = await Promise.all([
    startOperator(set, operatorBuild),
    ...podBuilds.map(({ shardset }, index) => set.addPod(`pod-${index}`, { shardset })),
  ]);
  await set.create(spec);
  await set.converged();
  return { set, operator, pods };
}

async function storedObjects({ client, namespace }) {
  const lists = [SHARD_SETS, SHARD_RUNS, SHARD_RANGES].map((resource) =>
    client.list(resource, { namespace }),
  );
  return (await Promise.all(lists)).flatMap(({ items }) => items);
}

/** Today's API server schema must drop nothing, and accept each object as it stands. */
async function upgradeCrds(set) {
  const before = await storedObjects(set);
  await applyCrds(context.plane, TODAY);
  const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items: before });
  await context.plane.kubectl(['replace', '--dry-run=server', '--validate=strict', '-f', '-'], list);
  expect(await storedObjects(set)).toMatchObject(
    before.map(({ spec, status }) => (status ? { spec, status } : { spec })),
  );
}

describe.each(RELEASES)('what $name stored in Kubernetes and on disk', (release) => {
  test("today's operator goes on from the status and the Leases, and moves nothing", async () => {
    const spec = { hash: 'pekko', shards: 60, routing: { ordered: true }, load: { source: 'Reported' } };
    const { set, operator: old, pods } = await startSet(release, [release, release, release], spec);
    await pods.pop().terminate();
    await set.converged();
    const leaderRef = { namespace: set.namespace, name: 'shardset-operator' };
    await old.end('SIGTERM');
    // Terms follow the clock, so only one from the future shows that the stored term is read.
    const { TERM_ANNOTATION } = release.require('./dist/core/operator/election.js');
    const term = Date.now() + 86_400_000;
    await set.client.patch(LEASES, leaderRef, {
      metadata: { annotations: { [TERM_ANNOTATION]: `${term}` } },
    });
    const before = await set.status();
    const grantsBefore = await Promise.all(pods.map((pod) => pod.heldShards()));
    await upgradeCrds(set);

    const operator = await startOperator(set, TODAY);
    await expect.poll(async () => (await set.status()).leader.identity).toBe(operator.identity);
    await set.converged();
    const after = await set.status();
    expect(after.leader.term).toBeGreaterThan(term);
    expect(before.moves).not.toHaveLength(0);
    const { members, lastEpoch, counts, moves } = before;
    expect(after).toMatchObject({ members, lastEpoch, counts, moves });
    expect(await Promise.all(pods.map((pod) => pod.heldShards()))).toEqual(grantsBefore);

    // A handoff needs the released member's report.
    await pods[0].terminate();
    await set.converged();
    expect((await set.status()).lastEpoch).toBeGreaterThan(lastEpoch);
    expect(complaintsOf(operator)).toEqual([]);
  });

  test("today's sidecar reads the same map from the status, and takes over its pod's Lease", async () => {
    const { set, pods } = await startSet(release, [release, release], { hash: 'shardcake' });
    const proxy = await set.addProxy('proxy', { shardset: TODAY.shardset });
    const [pod] = pods;
    for (const path of ['/v1/assignments', '/v1/locate?key=zo%C3%AB']) {
      const released = (await call(pod.url + path)).body;
      delete released.local;
      await expect.poll(async () => (await call(proxy.url + path)).body).toMatchObject(released);
    }

    const [before, { lastEpoch }] = [await memberLease(pod), await set.status()];
    await pod.sidecar.end();
    pod.shardset = TODAY.shardset;
    await pod.startSidecar();
    await set.converged();
    const after = await memberLease(pod);
    expect(after.metadata.uid).toBe(before.metadata.uid);
    expect(JSON.parse(after.metadata.annotations['shardset.dev/member']).ended).toContain(
      before.spec.holderIdentity,
    );
    expect(Math.min(...(await pod.heldShards()).map(({ epoch }) => epoch))).toBeGreaterThan(lastEpoch);
  });

  test.each([
    ["today's operator revokes a released member", TODAY, release],
    ["the released operator revokes today's member", release, TODAY],
  ])('%s that is silent, which then joins anew', beside(release), async (_, operatorBuild, podBuild) => {
    const { set, pods } = await startSet(operatorBuild, [podBuild, podBuild], {
      failover: { leaseSeconds: 4 },
    });
    const [frozen, survivor] = pods;
    const idOf = async () => (await memberLease(frozen)).spec.holderIdentity;
    const id = await idOf();
    frozen.sidecar.signal('SIGSTOP');
    await expect.poll(() => survivor.heldShards()).toHaveLength(16);
    frozen.sidecar.signal('SIGCONT');
    await set.converged();
    expect(await idOf()).not.toBe(id);
  });

  test("today's operator and sidecar finish a run that the release began", async () => {
    const { set, operator, pods } = await startSet(release, [release]);
    const [pod] = pods;
    const ranges = [{ end: 'f' }, { start: 'f', end: 'm' }, { start: 'm', end: 't' }, { start: 't' }].map(
      (range, index) => ({ ...range, metadata: `range ${index}` }),
    );
    const run = await TestRun.create(set, { ranges, metadata: 'the job' });
    await run.reaches('Working');
    const held = {};
    for (let count = 0; count < ranges.length; count++) {
      const range = await run.claim(pod);
      held[range.id] = range;
    }
    const cursor = { key: hex('g'), token: 'page 2' };
    const completion = { operation: 'completion' };
    await held[0].send('complete', completion);
    await held[1].send('checkpoint', { cursor });
    await held[1].send('release');
    const children = [
      { start: hex('m'), end: hex('p') },
      { start: hex('p'), end: hex('t') },
    ];
    const split = await held[2].send('split-replace', { children });
    await held[3].send('park', { reason: 'NotFound', detail: 'no such bucket' });
    const counts = { done: 1, split: 1, parked: 1, available: 3, working: 0 };
    await expect.poll(async () => (await run.status()).ranges).toMatchObject(counts);
    await expect.poll(() => run.ranges()).toHaveLength(6);
    await Promise.all([pod.sidecar.end('SIGTERM'), operator.end('SIGTERM')]);
    await upgradeCrds(set);

    pod.shardset = TODAY.shardset;
    await Promise.all([startOperator(set, TODAY), pod.startSidecar()]);
    await set.converged();
    expect(await held[0].send('complete', completion)).toMatchObject({ id: '0', state: 'Done' });
    const claimed = {};
    for (let count = 0; count < counts.available; count++) {
      const range = await run.claim(pod);
      claimed[range.id] = range;
      expect(await range.send('complete')).toMatchObject({ state: 'Done' });
    }
    expect(claimed[1]).toMatchObject({ cursor, metadata: 'range 1', runMetadata: 'the job' });
    expect(claimed[1].epoch).toBeGreaterThan(held[1].epoch);
    expect(split.children.map((id) => claimed[id])).toMatchObject(children);

    await run.reaches('RangesParked');
    expect(await commandFor(set)('run ranges run --state=Parked')).toMatch(/NotFound.*no such bucket/);
    await commandFor(set)('run unpark run --all');
    await (await run.claim(pod)).send('complete');
    expect((await run.reaches('AllRangesDone')).ranges).toMatchObject({ done: 5, split: 1 });
  });

  test("today's guard refuses every token that is behind a mark in the released file", async () => {
    const { set, pods } = await startSet(release, [release]);
    const [owner] = pods;
    const guard = await set.addProxy('guard', { shardset: release.shardset });
    const machines = ['vm-1', 'zoë/\u0000', 'x'.repeat(500)];
    const marks = [];
    for (const [shard, machine] of machines.entries()) {
      const [older, admitted] = [await owner.token(shard), await owner.token(shard)];
      expect((await guard.check(admitted, machine)).status).toBe(200);
      marks.push({ shard, machine, older, admitted });
    }
    await guard.sidecar.end();
    guard.shardset = TODAY.shardset;
    await guard.startSidecar();
    await expect.poll(async () => (await call(`${guard.url}/v1/assignments`)).status).toBe(200);

    for (const { shard, machine, older, admitted } of marks) {
      expect((await guard.check(admitted, machine)).body.code).toBe('stale_token');
      expect((await guard.check(older, machine)).body.code).toBe('stale_token');
      expect((await guard.check(older, 'a machine with no mark')).status).toBe(200);
      expect((await guard.check(await owner.token(shard), machine)).status).toBe(200);
    }
  });
});

describe.each(RELEASES_SINCE_0_2)('what $name stored, and the first release could not', (release) => {
  test("today's operator and sidecar go on with an explicit hash, a front door, warm starts and an open run", async () => {
    const set = await context.newSet();
    await applyCrds(context.plane, release);
    const app = new StateApp();
    const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
    const [old, leaver] = await Promise.all([startOperator(set, release), add('leaver', release)]);
    await set.create({
      shards: 4,
      hash: 'explicit',
      handoff: { transfer: {} },
      ingress: { keyFrom: [{ query: 'key' }] },
    });
    await set.converged();
    const count = async ({ ingressUrl }) => JSON.parse((await call(`${ingressUrl}/?key=2/a`)).body);
    await expect.poll(() => count(leaver)).toEqual({ pod: 'leaver', count: 1 });
    const released = await add('released', release);
    await set.converged();
    await leaver.terminate();
    await set.converged();
    const starts = [{ result: 'warm', shards: '0-3' }];
    await expect.poll(async () => (await set.status()).starts).toEqual(starts);
    const run = await TestRun.create(set, { openRanges: [] });
    await run.reaches('AwaitingRanges');
    const post = async ({ url }, action, body = '') =>
      (await call(`${url}/v1/runs/run/${action}`, body)).body;
    const addRange = (pod, start, end) =>
      post(pod, 'ranges', { ranges: [{ start: hex(start), end: hex(end) }] });
    expect(await addRange(released, 'a', 'c')).toMatchObject({ sealed: false });
    await run.reaches('Working');
    await old.end('SIGTERM');
    await upgradeCrds(set);

    const operator = await startOperator(set, TODAY);
    await expect.poll(() => set.status()).toMatchObject({ leader: { identity: operator.identity }, starts });
    const today = await add('today', TODAY);
    await set.converged();
    await released.terminate();
    await set.converged();
    expect(await count(today)).toEqual({ pod: 'today', count: 2 });
    expect(app.log.findLast(({ key }) => key !== undefined).shard).toBe(2);

    expect(await addRange(today, 'b', 'd')).toMatchObject({ code: 'ranges_overlap' });
    expect(await addRange(today, 'c', 'd')).toMatchObject({ sealed: false });
    await post(today, 'seal');
    for (let left = 2; left > 0; left--) await (await run.claim(today)).send('complete');
    expect((await run.reaches('AllRangesDone')).ranges).toMatchObject({ done: 2 });
  });
});

describeBesideEachRelease('the operator and sidecars of $name', (release) => {
  test('leave spec.ingress as it is, and hand shards over as ever', async () => {
    const set = await context.newSet();
    await applyCrds(context.plane, TODAY);
    const app = new ScriptedApp();
    const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
    const [operator, released, door] = await Promise.all([
      startOperator(set, release),
      add('released', release),
      add('door', TODAY),
    ]);
    const ingress = { keyFrom: [{ path: '/rooms/{key}' }], withoutKey: 'Refuse', drainSeconds: 0 };
    await set.create();
    await set.converged();
    // Both have warned while the set was starting.
    const complaints = () => [operator, released.sidecar].map(complaintsOf);
    const complaintsBefore = complaints();
    // The API server takes a moment to use a changed CRD, and drops the field until then.
    await expect.poll(async () => (await set.edit({ ingress })).spec.ingress).toEqual(ingress);
    const key = await set.keyOn(released);
    const servedBy = async (path) => (await call(`${door.ingressUrl}${path}`)).body.pod;
    await expect.poll(() => servedBy(`/rooms/${key}`)).toBe('released');

    const { members } = await set.status();
    ingress.keyFrom = [{ query: 'room' }];
    const { generation } = (await set.edit({ ingress })).metadata;
    await expect.poll(() => set.status()).toMatchObject({ observedGeneration: generation, members });
    expect(await released.terminate()).toEqual({ drained: true, code: 0 });
    await set.converged();
    expect(await servedBy(`/?room=${key}`)).toBe('door');
    expect((await set.read()).spec.ingress).toEqual(ingress);
    expect(complaints()).toEqual(complaintsBefore);
  });
});
