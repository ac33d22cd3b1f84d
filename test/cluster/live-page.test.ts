// What `shardset ui`, `status`, `why` and `locate` tell readers with few rights, on a real API server.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { call, until } from '../support/http.js';
import { run, SHARDSET } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const HOUR_MS = 3_600_000;
const context = useControlPlane(startControlPlane);
let set, operator, b, key, viewer, outsider;

/** The command, on a machine whose clock is wrong. */
const skewed = (ms) => [
  SHARDSET[0],
  `--import=data:text/javascript,const{now}=Date;Date.now=()=>now()+${ms}`,
  SHARDSET[1],
];

/** A user with these rights in the set's namespace, and none elsewhere. */
async function reader(name, skewMs, rights) {
  const kubectl = (line) => context.plane.kubectl([...line.split(' '), '-n', set.namespace]);
  await kubectl(`create serviceaccount ${name}`);
  for (const [resource, verbs] of Object.entries(rights)) {
    const role = `${name}-${resource}`;
    await kubectl(`create role ${role} --verb=${verbs} --resource=${resource}`);
    await kubectl(`create rolebinding ${role} --role=${role} --serviceaccount=${set.namespace}:${name}`);
  }
  const config = JSON.parse(readFileSync(context.plane.kubeconfig, 'utf8'));
  config.users[0].user.token = (await kubectl(`create token ${name}`)).trim();
  const kubeconfig = join(set.scope.dir, name);
  writeFileSync(kubeconfig, JSON.stringify(config));
  const command = (line) => [
    ...skewed(skewMs),
    ...line.split(' '),
    `--kubeconfig=${kubeconfig}`,
    `--namespace=${set.namespace}`,
  ];
  await until('the roles', async () => (await run(command('status'))).code === 0);
  const ui = set.scope.spawn(command('ui --port=0'));
  await until('the page', () => ui.stdout.endsWith('\n'));
  const [url] = /http\S+/.exec(ui.stdout);
  return {
    run: (line) => run(command(line)),
    spawn: (line) => set.scope.spawn(command(line)),
    post: async (path, body = {}) => (await call(`${url}/${path}`, body)).body,
  };
}

beforeAll(async () => {
  set = await context.sharedSet();
  const flags = [`--namespace=${set.namespace}`, `--leader-namespace=${await context.plane.newNamespace()}`];
  [operator, b] = await Promise.all([
    set.startOperator(flags, skewed(HOUR_MS)),
    set.addPod('b'),
    set.addPod('a'),
  ]);
  await set.create({ shards: 4, failover: { leaseSeconds: 15 } });
  await set.converged();
  key = await set.keyOn(b);
  [viewer, outsider] = await Promise.all([
    reader('viewer', 2 * HOUR_MS, { leases: 'list', events: 'list,watch', shardsets: 'list,watch' }),
    reader('outsider', 0, { shardsets: 'list,watch' }),
  ]);
});

test("a reader whose clock is ahead, and who cannot see the operator's namespace, is told that all is well", async () => {
  expect(await viewer.run('status')).toMatchObject({
    stdout: expect.stringContaining(' Ready\n'),
    stderr: '',
  });
  const { shard } = await viewer.post('locate', { key });
  const view = await viewer.post('view', { shard });
  expect(view.set).toMatchObject({ verdict: { text: 'Ready', tone: 'good' }, faults: [] });
  expect(view.selected.lines.join('\n')).toMatch(/^Owner: +b at .*\(Active\)/m);
  await expect.poll(async () => JSON.stringify((await viewer.post('view')).events)).toContain('live owner');
});

test('a reader who may list neither Leases nor Events gets the map, and is told what is not known', async () => {
  const doubt = /not known whether an operator is running: cannot list Leases: .*403/;
  const view = await outsider.post('view', { shard: 0 });
  expect(view.trouble).toBeUndefined();
  expect(view.set.verdict).toEqual({ text: 'Ready (unconfirmed)', tone: 'unsure' });
  expect(view.set.operator.message).toMatch(doubt);
  expect(view.set.map.cells).toHaveLength(4);
  await expect.poll(async () => (await outsider.post('view')).eventsFault).toMatch(/events: .*403/);
  expect((await outsider.run('status')).stdout).toMatch(doubt);
  for (const line of ['why 0', `locate ${key}`])
    expect(await outsider.run(line)).toMatchObject({ code: 0, stderr: expect.stringMatching(doubt) });
});

test('a hung operator, and a pod that dies meanwhile, show everywhere, until an operator acts again', async () => {
  const lateViewer = await reader('late', -HOUR_MS, { leases: 'list', shardsets: 'list,watch' });
  const watch = lateViewer.spawn('status --watch -o json');
  const { shard } = await viewer.post('locate', { key });
  await expect.poll(() => watch.logs).toHaveLength(1);
  const { resourceVersion } = (await set.read()).metadata;
  operator.signal('SIGSTOP');
  await b.sidecar.end();

  const silence = 'No operator has been heard from since';
  await expect
    .poll(() => watch.logs.at(-1))
    .toMatchObject({ operator: { state: 'Silent' }, members: [{ state: 'Active' }, { state: 'Silent' }] });
  expect((await lateViewer.run('status')).stdout).toMatch(
    new RegExp(`moving, OperatorSilent\n[^]* b +2 +Silent [^]*${silence}`),
  );
  expect((await lateViewer.run(`why ${shard}`)).stdout).toMatch(
    new RegExp(`\\(Silent\\)[^]*Blocked by: +${silence}`),
  );
  expect(await lateViewer.run(`locate ${key}`)).toMatchObject({
    stdout: expect.stringContaining('That pod is not renewing its Lease.'),
    stderr: expect.stringContaining(silence),
  });
  await expect
    .poll(async () => (await lateViewer.post('view')).set.verdict)
    .toEqual({ text: 'OperatorSilent', tone: 'bad' });
  expect((await set.read()).metadata.resourceVersion).toBe(resourceVersion);

  operator.signal('SIGCONT');
  await expect.poll(() => watch.logs.at(-1).operator).toEqual({ state: 'Running' });
});
