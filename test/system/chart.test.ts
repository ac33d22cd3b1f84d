import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { launchControlPlane } from '../cluster/launch.js';
import { ROOT, run, SHARDSET } from '../support/processes.js';
import { TestSet, useControlPlane } from '../support/test-set.js';

const context = useControlPlane((scope) => launchControlPlane(scope, inject('binaries')));
const CHART = join(ROOT, 'helm');
const OPERATOR = 'system:serviceaccount:ops:shardset-operator';
let served, alsoServed, unserved;

const kubectl = (line, input) => context.plane.kubectl(line.split(' '), input);
const tryHelm = (...args) =>
  run([join(inject('binaries'), 'helm'), ...args, '--namespace=ops'], {
    env: { KUBECONFIG: context.plane.kubeconfig, HOME: context.scope.dir },
  });
async function helm(...args) {
  const { code, stdout, stderr } = await tryHelm(...args);
  if (code !== 0) throw new Error(stderr);
  return stdout;
}
const rendered = async (...args) =>
  parseAllDocuments(await helm('template', 'shardset', CHART, ...args)).flatMap(
    (document) => document.toJS() ?? [],
  );
const can = async (who, what) =>
  (await context.plane.tryKubectl(['auth', 'can-i', `--as=${who}`, ...what.split(' ')])).stdout.trim();

beforeAll(async () => {
  const namespaces = [];
  for (let count = 0; count < 3; count++) {
    namespaces.push(await context.plane.newNamespace());
    await kubectl(`delete rolebinding sidecar -n ${namespaces[count]}`);
    await kubectl(`label namespace ${namespaces[count]} pod-security.kubernetes.io/enforce=restricted`);
  }
  [served, alsoServed, unserved] = namespaces;
  const values = [
    `namespaces={${served},${alsoServed}}`,
    `sidecar.serviceAccounts={${served}/default,${alsoServed}/*}`,
    `networkPolicy.sidecarNamespaces={${served}}`,
    'networkPolicy.metricsFrom[0].podSelector.matchLabels.app=prometheus',
    ...['networkPolicy', 'flowSchema', 'dashboard'].map((part) => `${part}.enabled=true`),
  ];
  await helm('install', 'shardset', CHART, '--create-namespace', ...values.map((value) => `--set=${value}`));
});

test('the chart lints, and refuses a value that is misspelt or malformed', async () => {
  expect(await helm('lint', '--strict', CHART)).toContain('0 chart(s) failed');
  for (const [value, cause] of [
    ['operator.replica=1', 'replica'],
    ['sidecar.serviceAccounts={default}', 'serviceAccounts'],
  ]) {
    expect(await tryHelm('template', 'shardset', CHART, `--set=${value}`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(cause),
    });
  }
});

test('injection is left out on a cluster that is too old for it', async () => {
  const injects = async (version) =>
    (await rendered(`--kube-version=${version}`)).some(({ kind }) => kind === 'MutatingAdmissionPolicy');
  expect([await injects('1.35.2-gke.1'), await injects('1.36.0')]).toEqual([false, true]);
});

test('the optional parts carry the dashboard and the alerts, and the API server accepts those it knows', async () => {
  const objects = await rendered(
    '--set=podMonitor.enabled=true,prometheusRule.enabled=true,podMonitor.labels.release=p',
  );
  const monitors = objects.filter(({ kind }) => kind === 'PodMonitor');
  expect(monitors).toMatchObject(
    ['metrics', 'shardset'].map((port) => ({
      metadata: { labels: { release: 'p' } },
      spec: { podMetricsEndpoints: [{ port, honorLabels: true }] },
    })),
  );
  expect(objects.find(({ kind }) => kind === 'PrometheusRule').spec).toEqual(
    parse(readFileSync(join(CHART, 'files/alerts.yaml'), 'utf8')),
  );
  const { data } = JSON.parse(await kubectl('get configmap/shardset-dashboard -n ops -o json'));
  expect(data['shardset.json']).toBe(readFileSync(join(CHART, 'files/dashboard.json'), 'utf8'));
  expect(
    (await kubectl('get networkpolicies,poddisruptionbudgets -A -o name')).trim().split('\n'),
  ).toHaveLength(3);
  await expect
    .poll(() => kubectl('get flowschema/shardset -o jsonpath={.status.conditions[0].reason}'))
    .toBe('Found');
  expect(
    await kubectl(
      'apply --dry-run=server -f -',
      readFileSync(join(ROOT, 'kind/monitoring.yaml'), 'utf8').replaceAll(
        'namespace: shardset',
        'namespace: ops',
      ),
    ),
  ).toContain('deployment.apps/grafana created');
});

test('with listed namespaces, rights reach no further', async () => {
  const asked = [
    [OPERATOR, `list pods -n ${served}`, 'yes'],
    [OPERATOR, `list pods -n ${unserved}`, 'no'],
    [OPERATOR, `update shardsets -n ${served}`, 'no'],
    [OPERATOR, 'list nodes -A', 'no'],
    [OPERATOR, `get secrets -n ${served}`, 'no'],
    [OPERATOR, 'update leases/another -n ops', 'no'],
    [`system:serviceaccount:${served}:default`, `update leases -n ${served}`, 'yes'],
    [`system:serviceaccount:${served}:default`, `update leases -n ${alsoServed}`, 'no'],
    [`system:serviceaccount:${served}:stranger`, `update leases -n ${served}`, 'no'],
    [`system:serviceaccount:${alsoServed}:stranger`, 'create tokenreviews -A', 'yes'],
  ];
  for (const [who, what, answer] of asked)
    expect([who, what, await can(who, what)]).toEqual([who, what, answer]);
});

test("with only those rights and the chart's arguments, the operator serves each listed namespace", async () => {
  const config = JSON.parse(readFileSync(context.plane.kubeconfig, 'utf8'));
  config.users[0].user.token = await kubectl('create token shardset-operator -n ops');
  const kubeconfig = join(context.scope.dir, 'chart-operator.kubeconfig');
  writeFileSync(kubeconfig, JSON.stringify(config));
  const [, ...args] = JSON.parse(
    await kubectl(
      'get deployment/shardset-operator -n ops -o jsonpath={.spec.template.spec.containers[0].args}',
    ),
  );
  const sets = [served, alsoServed, unserved].map((namespace) => new TestSet(context.plane, namespace));
  for (const set of sets) context.scope.defer(() => set.scope.close());
  await Promise.all(sets.map((set) => set.create()));
  await sets[0].startOperator([...args, `--kubeconfig=${kubeconfig}`]);
  for (const set of sets.slice(0, 2))
    await expect.poll(async () => (await set.events()).map(({ reason }) => reason)).toContain('NoPodsMatch');
  expect(await sets[2].status()).toBeUndefined();
});

test("the Lease policy spares an app's own Leases once it has its own right to patch them", async () => {
  const as = `--as=system:serviceaccount:${served}:default`;
  const create = async (name) => {
    const lease = { apiVersion: 'coordination.k8s.io/v1', kind: 'Lease', metadata: { name } };
    return (
      await context.plane.tryKubectl(
        ['create', as, '-n', served, '--dry-run=server', '-f', '-'],
        JSON.stringify(lease),
      )
    ).stderr;
  };
  await expect.poll(() => create('election')).toContain('only its own member Lease');
  await kubectl(`create role election --verb=patch --resource=leases -n ${served}`);
  await kubectl(
    `create rolebinding election --role=election --serviceaccount=${served}:default -n ${served}`,
  );
  await expect.poll(() => create('election')).toBe('');
  expect(await create('shardset-another-pod')).toContain('only its own member Lease');
});

describe('the admission policy and shardset inject make the same pod', () => {
  const example = parse(readFileSync(join(ROOT, 'examples/counter/deployment.yaml'), 'utf8')).spec.template;
  const [app] = example.spec.containers;
  const ownHook = { preStop: { exec: { command: ['flush'] } } };
  const portOf = ({ initContainers }) =>
    initContainers.at(-1).env.find(({ name }) => name === 'SHARDSET_APP_PORT').value;
  const admit = async (namespace, text) =>
    JSON.parse(await kubectl(`create --dry-run=server -o json -n ${namespace} -f -`, text)).spec;

  test.each([
    [
      'from the label alone',
      {},
      {},
      (spec) =>
        expect([portOf(spec), spec.containers[0].lifecycle.preStop.httpGet.path]).toEqual([
          '8080',
          '/v1/prestop',
        ]),
    ],
    [
      'with no port',
      {},
      { containers: [{ ...app, ports: undefined }] },
      (spec) => expect(portOf(spec)).toBeUndefined(),
    ],
    [
      'with a port and a TLS Secret by annotation',
      { 'shardset.dev/app-port': '9000', 'shardset.dev/peer-tls-secret': 'peers' },
      {},
      (spec) =>
        expect([
          portOf(spec),
          spec.initContainers[0].readinessProbe.httpGet.scheme,
          spec.volumes.at(-1).secret.secretName,
        ]).toEqual(['9000', 'HTTPS', 'peers']),
    ],
    [
      "beside the pod's own hooks, volumes and init containers",
      {},
      {
        volumes: [{ name: 'own', emptyDir: {} }],
        initContainers: [{ ...app, name: 'migrate', ports: undefined }],
        containers: [
          { ...app, lifecycle: ownHook },
          { ...app, name: 'second', ports: undefined, lifecycle: { postStart: ownHook.preStop } },
        ],
      },
      ({ containers, initContainers }) => {
        expect(containers.map(({ lifecycle }) => lifecycle)).toEqual([
          ownHook,
          { postStart: ownHook.preStop, preStop: { httpGet: expect.anything() } },
        ]);
        expect(initContainers.map(({ name }) => name)).toEqual(['migrate', 'shardset']);
      },
    ],
  ])('%s', async (_case, annotations, change, check) => {
    const spec = { ...example.spec, automountServiceAccountToken: false, ...change };
    const pod = JSON.stringify({
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { ...example.metadata, name: 'p', annotations },
      spec,
    });
    await expect.poll(async () => (await admit(served, pod)).initContainers?.at(-1).name).toBe('shardset');
    const byPolicy = await admit(served, pod);
    check(byPolicy);
    const { stdout: injected } = await run([...SHARDSET, 'inject', '-f', '-'], { input: pod });
    expect(await admit(unserved, injected)).toEqual(byPolicy);
    expect(await admit(served, injected)).toEqual(byPolicy);
    expect((await admit(unserved, pod)).initContainers?.length).toBe(change.initContainers?.length);
  });
});

test('an upgrade updates the CRD, an uninstall keeps it, and a new install takes it back', async () => {
  const next = join(context.scope.dir, 'next-chart');
  cpSync(CHART, next, { recursive: true });
  const file = join(next, 'files/shardsets.json');
  writeFileSync(file, readFileSync(file, 'utf8').replace('"Moving"', '"Leaving"'));
  await helm('upgrade', 'shardset', next, '--reuse-values');
  await expect.poll(() => kubectl('get shardsets -A')).toContain('LEAVING');
  await helm('uninstall', 'shardset');
  expect(await kubectl(`get shardsets -n ${served} -o name`)).toBe('shardset.shardset.dev/counter\n');
  await helm('install', 'shardset', CHART);
  await expect.poll(() => kubectl('get shardsets -A')).toContain('MOVING');
});
