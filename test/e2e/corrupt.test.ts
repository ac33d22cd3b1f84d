import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { memberLeaseName, RECORD_ANNOTATION } from '../../core/member/record.js';
import { TERM_ANNOTATION } from '../../core/operator/election.js';
import { LEASES, SHARD_SETS } from '../../kube/resources.js';
import { checkMarksIntegrity } from '../../dist/sidecar/fence/integrity-check.js';
import { startEmbedded } from '../support/embedded.js';
import { call, until } from '../support/http.js';
import { run, SHARDSET } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, a, b, guard, operator;

beforeAll(async () => {
  set = await context.sharedSet();
  [operator, a, b, guard] = await Promise.all([
    set.startOperator([`--namespace=${set.namespace}`, '--leader-lease-seconds=2']),
    set.addPod('a', { app: 'attached' }),
    set.addPod('b', { app: 'attached' }),
    set.addProxy('guard'),
  ]);
  await set.create({ failover: { leaseSeconds: 2 } });
  await set.converged([a, b]);
});

const warnings = ({ logs }) =>
  logs
    .filter(({ level }) => level === 'warn')
    .map(({ msg }) => msg)
    .join('\n');

async function expectRecovery() {
  await set.converged([a, b]);
  expect(set.history.violations()).toEqual([]);
}

describe('a member Lease', () => {
  const ref = () => ({ namespace: set.namespace, name: memberLeaseName(a.uid) });
  const failovers = async () => (await set.events()).filter(({ reason }) => reason === 'Failover').length;

  // The other tests hold on to tokens, which a lapse on a busy machine would make stale.
  afterAll(async () => {
    await set.client.patch(SHARD_SETS, set.ref, { spec: { failover: { leaseSeconds: 300 } } });
    await until('the long lease', async () =>
      (await set.status()).members.every(({ leaseSeconds }) => leaseSeconds === 300),
    );
    await set.converged([a, b]);
  });

  test.each([
    [
      'garbled',
      () => set.client.patch(LEASES, ref(), { metadata: { annotations: { [RECORD_ANNOTATION]: '{' } } }),
      () => warnings(operator).split('is not JSON').length,
    ],
    ['deleted', () => set.client.delete(LEASES, { metadata: ref() }), failovers],
  ])(
    'that is %s is reported, ends its member, and the pod joins anew',
    async (_how, damage, countReports) => {
      const { id } = (await set.status()).members.find(({ pod }) => pod === 'a');
      const token = await a.token((await a.heldShards())[0].shard);
      const reports = await countReports();
      await damage();
      await expect.poll(countReports).toBeGreaterThan(reports);
      await expect.poll(async () => (await set.status()).members.map((row) => row.id)).not.toContain(id);
      await expectRecovery();
      await expect.poll(async () => (await guard.check(token, 'vm')).body.detail).toContain('no longer held');
    },
  );
});

test('a hand-edited status is reported, stops all owners and guards, and can be repaired', async () => {
  const [{ shard }] = await a.heldShards();
  const token = await a.token(shard);
  const { members } = await set.status();
  const edit = (rows) => set.client.patch(SHARD_SETS, set.ref, { status: { members: rows } }, 'status');
  await edit(members.map((row) => ({ ...row, shards: '9-1' })));

  const fault = expect.stringContaining('range 9-1 is out of order');
  await expect.poll(() => set.condition('Ready')).toMatchObject({ reason: 'Unreadable', message: fault });
  await expect.poll(() => set.events()).toContainEqual(expect.objectContaining({ message: fault }));
  for (const pod of [a, b, guard]) {
    await expect.poll(() => warnings(pod.sidecar)).toEqual(fault);
    expect(await pod.heldShards()).toEqual([]);
  }
  expect((await guard.check(token, 'vm')).body).toMatchObject({ code: 'not_ready', detail: fault });
  expect((await call(`${a.url}/v1/fence/token`, { shard })).body.code).toBe('not_ready');

  await edit(members);
  await expectRecovery();
});

test('a leader Lease with an absurd holder, duration, term and count delays elections by one lease', async () => {
  const before = (await set.status()).leader.term;
  await set.client.patch(
    LEASES,
    { namespace: set.namespace, name: 'shardset-operator' },
    {
      metadata: { annotations: { [TERM_ANNOTATION]: `${2 ** 53 - 2}` } },
      spec: { holderIdentity: 'nobody', leaseDurationSeconds: 2 ** 31 - 1, leaseTransitions: 2 ** 31 - 1 },
    },
  );
  await expect.poll(async () => (await set.status()).leader.term).toBeGreaterThan(before);
  expect((await set.status()).leader.term).toBeLessThanOrEqual(Date.now());
  expect(warnings(operator)).toContain('the leader Lease was edited: its duration is out of range');
  await expectRecovery();
});

test('a status with an absurd term is written over', async () => {
  const { leader } = await set.status();
  await set.client.patch(SHARD_SETS, set.ref, { status: { leader: { term: 2 ** 53 - 2 } } }, 'status');
  await expect.poll(async () => (await set.status()).leader.term).toBeLessThanOrEqual(Date.now());
  expect((await set.status()).leader.term).toBeGreaterThanOrEqual(leader.term);
});

describe('a marks file', () => {
  const PAGE = 4096;
  let path, intact, token;
  const machine = (index) => `machine-${index}`.padEnd(100, '.');
  const report = () => new RegExp(`the fence marks in ${path} cannot be trusted: .+ delete that file`);

  /** Older copies of a page stay in the file, so every page that has the text is changed. */
  function withPagesOf(text, change) {
    const bytes = Buffer.from(intact);
    for (let at = bytes.indexOf(text); at >= 0; at = bytes.indexOf(text, at + 1))
      change(bytes.subarray(at - (at % PAGE)).subarray(0, PAGE), at % PAGE);
    return bytes;
  }

  beforeAll(async () => {
    token = await b.token((await b.heldShards())[0].shard);
    const answers = await Promise.all(
      Array.from({ length: 100 }, (_, index) => guard.check(token, machine(index))),
    );
    expect(answers.map(({ status }) => status)).toEqual(Array(100).fill(200));
    await guard.sidecar.end();
    path = join(guard.dataDir, 'marks.mdb');
    intact = readFileSync(path);
  });

  test.each([
    ['is empty', () => ''],
    ['is cut in half', () => intact.subarray(0, intact.length / 2)],
    ['has a page of zeros', () => withPagesOf(machine(50), (page) => page.fill(0))],
    ['has a page of noise', () => withPagesOf(machine(50), (page) => page.fill('noise'))],
    ['has one bit flipped', () => withPagesOf(machine(50), (page, at) => (page[at + 99] ^= 1))],
  ])('that %s is reported', (_how, damaged) => {
    writeFileSync(path, damaged());
    expect(() => checkMarksIntegrity(guard.dataDir)).toThrow(report());
  });

  test('of garbage keeps the sidecar from starting, until it is restored or deleted', async () => {
    writeFileSync(path, 'garbage'.repeat(5000));
    const identity = ['--set=counter', '--pod-name=guard', `--pod-uid=${guard.uid}`, '--pod-ip=127.0.0.1'];
    expect(
      await run([...SHARDSET, 'sidecar', ...set.plane.flagsFor('sidecar'), ...identity, ...guard.flags]),
    ).toMatchObject({ code: 1, stderr: expect.stringMatching(report()) });

    writeFileSync(path, intact);
    await guard.startSidecar();
    expect((await guard.check(token, machine(50))).status).toBe(412);
    await guard.sidecar.end();

    rmSync(path);
    await guard.startSidecar();
    expect((await guard.check(token, machine(50))).status).toBe(200);
  });
});
