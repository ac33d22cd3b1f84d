import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { serviceAccountAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { ROOT } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const MANIFEST = join(ROOT, 'examples/counter/shardset.yaml');
const context = useControlPlane(startControlPlane);
let set;
const kubectl = (...args) => context.plane.kubectl(['-n', set.namespace, ...args]);

beforeAll(async () => {
  set = await context.sharedSet();
  await Promise.all([
    set.startOperator(),
    set.startOperator(),
    ...['a', 'b', 'c'].map((name) => set.addPod(name)),
  ]);
  await kubectl('apply', '-f', MANIFEST);
  await kubectl('wait', '--for=condition=Ready', 'shardset/counter', '--timeout=60s');
});

test('the example, at default settings, ends Ready and even', async () => {
  await set.converged();
  const [header, row] = (await kubectl('get', 'shardsets')).split('\n').map((line) => line.split(/ +/));
  expect(header).toEqual(['NAME', 'SHARDS', 'ASSIGNED', 'MEMBERS', 'MOVING', 'READY', 'REASON', 'AGE']);
  expect(row.slice(0, 7)).toEqual(['counter', '256', '256', '3', '0', 'True', 'AllShardsOwned']);
  expect(await kubectl('get', 'shardset/counter', '-o', 'yaml')).toContain('shards: 0-85\n');
  await expect
    .poll(() => kubectl('describe', 'shardset/counter'))
    .toMatch(/Events:[^]*Normal +AllShardsOwned/);
});

test.each([
  'spec',
  'spec.selector',
  'spec.failover',
  'spec.handoff',
  'spec.rebalance',
  ...[
    'placement',
    'placement.pins',
    'load',
    'rollout',
    'maintenance',
    'fanOut',
    'sessions',
    'ingress',
    'ingress.keyFrom',
  ].map((field) => `spec.${field}`),
  'status',
  'status.members',
])('explain describes every field of %s', async (path) => {
  await expect.poll(() => kubectl('explain', `shardset.${path}`)).toMatch(/DESCRIPTION:\n +[A-Z][^]*FIELDS:/);
  expect(await kubectl('explain', `shardset.${path}`)).not.toMatch(/<no description>|<empty>/);
});

test.each([
  ['shards: 256', 'shards: 512', 'shards cannot change: nearly every key'],
  ['shards: 256', 'shards: 256\n  hash: pekko', 'hash cannot change'],
  ['shards: 256', 'shards: 256\n  shard: 1', 'unknown field "spec.shard"'],
])('apply refuses %j changed to %j', async (from, to, message) => {
  const edited = readFileSync(MANIFEST, 'utf8').replace(from, to);
  const { code, stderr } = await context.plane.tryKubectl(['-n', set.namespace, 'apply', '-f', '-'], edited);
  expect(code).toBe(1);
  expect(stderr).toEqual(expect.stringContaining(message));
});

test.each(['shardset', 'deployment', 'hpa'])('the API server accepts tenant-pool/%s.yaml', async (name) => {
  const file = join(ROOT, `examples/tenant-pool/${name}.yaml`);
  expect(await kubectl('apply', '--dry-run=server', '-f', file)).toContain('tenant-pool created');
});

test("a pod's mounted service account is enough to read the set", async () => {
  const { dir } = set.scope;
  writeFileSync(join(dir, 'token'), await kubectl('create', 'token', 'default'));
  writeFileSync(join(dir, 'namespace'), set.namespace);
  copyFileSync(context.plane.caFile, join(dir, 'ca.crt'));
  const client = new KubeClient(await serviceAccountAccess(context.plane.url, dir));
  set.scope.defer(() => client.close());
  await expect.poll(async () => (await client.get(SHARD_SETS, set.ref)).spec.shards).toBe(256);
  await expect(client.saveStatus(SHARD_SETS, await set.read())).rejects.toThrow('403');
});
