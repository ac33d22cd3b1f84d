import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { injectManifest } from '../../cli/inject/manifest.js';
import { allowedCpuLimit } from '../../cli/inject/rules/limit-range.js';
import { PODS } from '../../kube/resources.js';
import { launchControlPlane } from '../cluster/launch.js';
import { until } from '../support/http.js';
import { ROOT, run, SHARDSET } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane((scope) => launchControlPlane(scope, inject('binaries')));
const documentsIn = (text) => parseAllDocuments(text).flatMap((document) => document.toJS() ?? []);
const exampleFile = (file) => documentsIn(readFileSync(join(ROOT, 'examples', file), 'utf8'));
const example = exampleFile('counter/deployment.yaml')[0].spec.template;
const [app] = example.spec.containers;
const IMAGE = app.image;
const EVICTABLE = 'cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes';
const RESTRICTED = { 'pod-security.kubernetes.io/enforce': 'restricted' };

const create = (object, plural) =>
  context.plane.client.save({ apiVersion: 'v1', kind: object.kind, plural }, object);
const amounts = (limits, requests) => ({ limits, requests });
const withResources = (resources) => ({ containers: [{ ...app, resources }] });
const ours = (settings) =>
  Object.fromEntries(Object.entries(settings).map(([name, value]) => [`shardset.dev/${name}`, value]));
const sidecarOf = ({ spec }) => spec.initContainers?.find(({ name }) => name === 'shardset');
const variableOf = ({ env }, name) => env.find((each) => each.name === name).value;

/** Each kind of namespace comes twice: the policy serves the first, and not the second. */
const NAMESPACES = {
  restricted: { labels: RESTRICTED },
  privileged: {},
  quota: {},
  range: {},
  maximum: {},
  ratio: {},
  istio: { labels: { 'istio-injection': 'enabled' } },
  revision: { labels: { 'istio.io/rev': 'canary' } },
  linkerd: {
    annotations: { 'linkerd.io/inject': 'enabled', 'config.linkerd.io/skip-outbound-ports': '5432' },
  },
};

const BOUNDS = {
  maximum: { max: { cpu: '300m' }, default: { cpu: '100m' }, defaultRequest: { cpu: '50m' } },
  ratio: { maxLimitRequestRatio: { cpu: '4' }, default: { cpu: '200m' }, defaultRequest: { cpu: '50m' } },
};

async function applyPolicy(release, values) {
  const { code, stdout, stderr } = await run(
    [
      join(inject('binaries'), 'helm'),
      ...['template', release, join(ROOT, 'helm'), '--kube-version=1.37.0', '--values=-'],
      '--show-only=templates/injection.yaml',
    ],
    { env: { HOME: context.scope.dir }, input: JSON.stringify(values) },
  );
  if (code !== 0) throw new Error(stderr);
  await context.plane.kubectl(['apply', '-f', '-'], stdout);
  await until('the policy', async () => sidecarOf(await admit(values.namespaces[0], podWith())));
  return documentsIn(stdout);
}

async function createNamespace(name, metadata) {
  await create({ kind: 'Namespace', metadata: { name, ...metadata } }, 'namespaces');
  await create({ kind: 'ServiceAccount', metadata: { namespace: name, name: 'default' } }, 'serviceaccounts');
}

function podWith({ annotations, labels, spec } = {}) {
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { generateName: 'p-', labels: { ...example.metadata.labels, ...labels }, annotations },
    spec: { ...example.spec, automountServiceAccountToken: false, ...spec },
  };
}

/** The pod as the API server stores it. */
async function admit(namespace, pod) {
  const { metadata, spec, status } = await context.plane.client.save(PODS, {
    ...pod,
    metadata: { ...pod.metadata, namespace },
  });
  return { annotations: metadata.annotations, spec, qosClass: status.qosClass };
}

function injected(pod, flags = {}) {
  const file = join(context.scope.dir, 'pod.json');
  writeFileSync(file, JSON.stringify(pod));
  return parse(injectManifest(file, { defaultImage: IMAGE, flags }).yaml, { version: '1.1' });
}

/** Returns the pod that both ways of injecting make. */
async function byBoth(change, namespace = 'restricted') {
  const pod = podWith(change);
  const byPolicy = await admit(namespace, pod);
  expect(await admit(`${namespace}-unserved`, injected(pod))).toEqual(byPolicy);
  expect(await admit(namespace, injected(pod))).toEqual(byPolicy);
  expect(injected(injected(pod))).toEqual(injected(pod));
  return byPolicy;
}

let applied;
beforeAll(async () => {
  for (const [name, metadata] of Object.entries(NAMESPACES))
    for (const suffix of ['', '-unserved']) await createNamespace(name + suffix, metadata);
  for (const suffix of ['', '-unserved']) {
    const limits = [{ type: 'Container', default: { cpu: '100m' }, defaultRequest: { cpu: '10m' } }];
    await create(
      { kind: 'LimitRange', metadata: { namespace: `range${suffix}`, name: 'cpu' }, spec: { limits } },
      'limitranges',
    );
    const hard = { 'limits.cpu': '1000' };
    const quota = await create(
      { kind: 'ResourceQuota', metadata: { namespace: `quota${suffix}`, name: 'cpu' }, spec: { hard } },
      'resourcequotas',
    );
    // The controller manager would write this, and the API server enforces nothing without it.
    await context.plane.client.saveStatus(
      { apiVersion: 'v1', kind: 'ResourceQuota', plural: 'resourcequotas' },
      { ...quota, status: { hard, used: { 'limits.cpu': '0' } } },
    );
  }
  for (const [namespace, bounds] of Object.entries(BOUNDS)) {
    const spec = { limits: [{ type: 'Container', ...bounds }] };
    await create({ kind: 'LimitRange', metadata: { namespace, name: 'cpu' }, spec }, 'limitranges');
  }
  applied = await applyPolicy('shardset', { namespaces: Object.keys(NAMESPACES) });
});

test('the policies and their bindings read back as they were applied', async () => {
  expect(applied.map(({ kind }) => kind)).toEqual([
    'MutatingAdmissionPolicy',
    'MutatingAdmissionPolicy',
    'MutatingAdmissionPolicyBinding',
    'MutatingAdmissionPolicyBinding',
  ]);
  for (const { kind, metadata, spec } of applied)
    expect(JSON.parse(await context.plane.kubectl(['get', kind, metadata.name, '-o', 'json'])).spec).toEqual(
      spec,
    );
});

describe('the admission policy and shardset inject make the same pod', () => {
  const ownHook = { preStop: { exec: { command: ['flush'] } } };

  test('from the label alone, and only where the policy serves', async () => {
    const pod = await byBoth();
    const [container] = pod.spec.containers;
    expect(variableOf(sidecarOf(pod), 'SHARDSET_APP_PORT')).toBe('8080');
    expect(container.lifecycle.preStop.httpGet).toEqual({ path: '/v1/prestop', port: 7071, scheme: 'HTTP' });
    expect(container.env[0]).toEqual({ name: 'SHARDSET_URL', value: 'http://127.0.0.1:7070' });
    expect(pod.annotations).toEqual({ [EVICTABLE]: 'shardset-data' });
    expect((await admit('restricted-unserved', podWith())).spec.initContainers).toBeUndefined();
  });

  const ports = [
    { name: 'http', containerPort: 8080 },
    { name: 'admin', containerPort: 9000 },
  ];
  const probed = (httpGet, timing = {}) => ({ ...app, ports, livenessProbe: { httpGet, ...timing } });
  const live = { path: '/live?full=1', port: 8080 };
  const timing = { failureThreshold: 6, periodSeconds: 20, timeoutSeconds: 5 };
  const other = {
    ...probed({ path: '/other', port: 9001 }),
    name: 'other',
    ports: [{ containerPort: 9001 }],
  };
  const NO_PROBE = ['', ''];

  test.each([
    ["the app's port", [probed(live)], {}, ['/live?full=1', '33']],
    ["its port's name", [probed({ path: 'live', port: 'http' }, timing)], {}, ['/live', '150']],
    ['no path', [probed({ port: 8080 }, { periodSeconds: 0 })], {}, ['/', '33']],
    ['the port of another container', [probed(live), other], { 'app-port': '09001' }, ['/other', '33']],
    ['another port', [probed({ ...live, port: 'admin' }), other], {}, NO_PROBE],
    ['TLS', [probed({ ...live, scheme: 'HTTPS' })], {}, NO_PROBE],
    ['a host', [probed({ ...live, host: '127.0.0.1' })], {}, NO_PROBE],
    ['a path that would be expanded', [probed({ ...live, path: '/$(NODE_OPTIONS)' })], {}, NO_PROBE],
    ['years of patience', [probed(live, { failureThreshold: 2e9, periodSeconds: 2e9 })], {}, NO_PROBE],
    [
      'no request',
      [{ ...app, livenessProbe: { tcpSocket: { port: 8080 } }, readinessProbe: { httpGet: live } }],
      {},
      NO_PROBE,
    ],
    ['an empty health path', [probed(live)], { 'app-health-path': '' }, NO_PROBE],
    ['no app port', [probed(live)], { 'app-port': '' }, NO_PROBE],
  ])('from a liveness probe with %s', async (_, containers, settings, expected) => {
    const sidecar = sidecarOf(
      await byBoth({ annotations: ours(settings), spec: { containers } }, 'privileged'),
    );
    const values = ['PATH', 'SECONDS'].map(
      (name) => variableOf(sidecar, `SHARDSET_APP_LIVENESS_${name}`) ?? '',
    );
    expect(values).toEqual(expected);
  });

  test("with the command's flags for the annotations", async () => {
    const settings = {
      image: 'registry.example/other@sha256:00',
      'cpu-request': '200m',
      'cpu-limit': '2',
      'memory-request': '300Mi',
      'memory-limit': '1Gi',
      'heap-mib': '512',
      port: '7170',
      'peer-port': '7171',
      'ingress-port': '7173',
      mesh: 'istio',
    };
    const flags = Object.entries(settings).map(([name, value]) => `--${name}=${value}`);
    const { stdout } = await run([...SHARDSET, 'inject', '-f', '-', ...flags], {
      input: JSON.stringify(podWith()),
    });
    const [byFlags, byPolicy] = [
      await admit('restricted-unserved', parse(stdout)),
      await byBoth({ annotations: ours(settings) }),
    ];
    expect({ ...byFlags, annotations: { ...byFlags.annotations, ...ours(settings) } }).toEqual(byPolicy);
    expect(sidecarOf(byPolicy)).toMatchObject({
      image: settings.image,
      resources: amounts({ cpu: '2', memory: '1Gi' }, { cpu: '200m', memory: '300Mi' }),
    });
    expect(variableOf(sidecarOf(byPolicy), 'NODE_OPTIONS')).toContain('--max-old-space-size=512 ');
  });

  test('with no port and no variables', async () => {
    const pod = await byBoth({ spec: { containers: [{ ...app, ports: undefined, env: undefined }] } });
    expect(variableOf(sidecarOf(pod), 'SHARDSET_APP_PORT')).toBeUndefined();
    expect(pod.spec.containers[0].env.map(({ name }) => name)).toEqual(['SHARDSET_URL']);
  });

  test('with a port and a TLS Secret by annotation', async () => {
    const pod = await byBoth({ annotations: ours({ 'app-port': '9000', 'peer-tls-secret': 'peers' }) });
    expect(variableOf(sidecarOf(pod), 'SHARDSET_APP_PORT')).toBe('9000');
    expect(sidecarOf(pod).readinessProbe.httpGet.scheme).toBe('HTTPS');
    expect(pod.spec.volumes.at(-1).secret.secretName).toBe('peers');
  });

  test.each([
    ['alone', { 'database-secret': 'orders' }, [undefined, 'orders']],
    ['and a TLS Secret', { 'database-secret': 'orders', 'peer-tls-secret': 'peers' }, ['peers', 'orders']],
    ['that is empty', { 'database-secret': '', 'peer-tls-secret': 'peers' }, ['peers', undefined]],
  ])("with a database's Secret %s", async (_case, settings, secrets) => {
    const pod = await byBoth({ annotations: ours(settings) });
    const sidecar = sidecarOf(pod);
    const secretAt = (variable) => {
      const mount = sidecar.volumeMounts.find(({ mountPath }) => mountPath === variableOf(sidecar, variable));
      return pod.spec.volumes.find(({ name }) => mount?.readOnly && name === mount.name)?.secret.secretName;
    };
    expect(['SHARDSET_PEER_TLS_DIR', 'SHARDSET_DATABASE_DIR'].map(secretAt)).toEqual(secrets);
    expect(pod.spec.volumes.filter(({ secret }) => secret)).toHaveLength(secrets.filter(Boolean).length);
    expect(pod.spec.containers[0].volumeMounts).toBeUndefined();
  });

  test("with a Secret of OpenTelemetry's variables", async () => {
    const pod = await byBoth({ annotations: ours({ 'otel-secret': 'otel', 'database-secret': 'orders' }) });
    expect(sidecarOf(pod).envFrom).toEqual([{ secretRef: { name: 'otel', optional: true } }]);
    expect(pod.spec.containers[0].envFrom).toBeUndefined();
  });

  test("beside the pod's own hooks, variables, volumes and init containers", async () => {
    const ownUrl = [{ name: 'SHARDSET_URL', value: 'http://localhost:7070' }];
    const { spec } = await byBoth({
      spec: {
        volumes: [{ name: 'own', emptyDir: {} }],
        initContainers: [{ ...app, name: 'migrate', ports: undefined }],
        containers: [
          { ...app, lifecycle: ownHook, env: ownUrl },
          { ...app, name: 'second', ports: undefined, lifecycle: { postStart: ownHook.preStop } },
        ],
      },
    });
    expect(spec.containers.map(({ lifecycle }) => lifecycle)).toEqual([
      ownHook,
      { postStart: ownHook.preStop, preStop: { httpGet: expect.anything() } },
    ]);
    expect(spec.containers[0].env).toEqual(ownUrl);
    expect(spec.initContainers.map(({ name }) => name)).toEqual(['migrate', 'shardset']);
  });

  test("on the host's network, with ports of its choice", async () => {
    const annotations = ours({ port: '7170', 'peer-port': '7171' });
    const pod = await byBoth({ annotations, spec: { hostNetwork: true } }, 'privileged');
    const [sidecar, [container]] = [sidecarOf(pod), pod.spec.containers];
    const calls = [
      sidecar.startupProbe,
      sidecar.readinessProbe,
      sidecar.livenessProbe,
      container.lifecycle.preStop,
    ];
    expect(calls.map(({ httpGet }) => httpGet.port)).toEqual([7171, 7171, 7171, 7170]);
    expect(container.lifecycle.preStop.httpGet.host).toBe('127.0.0.1');
    expect(sidecar.ports.map(({ hostPort }) => hostPort)).toEqual([7171, 7170]);
    expect(variableOf(sidecar, 'SHARDSET_PORT')).toBe('7170');
    expect(variableOf(sidecar, 'SHARDSET_PEER_PORT')).toBe('7171');
    expect(variableOf(container, 'SHARDSET_URL')).toBe('http://127.0.0.1:7170');
  });

  test.each([
    ['', 'shardset-data'],
    ['cache', 'cache,shardset-data'],
    ['shardset-data,cache', 'shardset-data,cache'],
    ['cache, shardset-data', 'cache, shardset-data,shardset-data'],
    ['shardset-data-2', 'shardset-data-2,shardset-data'],
  ])('with "%s" as the volumes that the autoscaler may lose', async (own, merged) => {
    expect((await byBoth({ annotations: { [EVICTABLE]: own } })).annotations).toEqual({
      [EVICTABLE]: merged,
    });
  });

  test.each([
    ['no user', undefined, 'restricted', undefined],
    ['an arbitrary user', 1_000_680_000, 'restricted', undefined],
    ['root', 0, 'privileged', 1000],
  ])('in a pod that runs as %s', async (_user, runAsUser, namespace, expected) => {
    const pod = await byBoth(
      { spec: { securityContext: { ...example.spec.securityContext, runAsUser } } },
      namespace,
    );
    const { securityContext } = sidecarOf(pod);
    expect(securityContext.runAsUser).toEqual(expected);
    expect(securityContext.runAsNonRoot).toBe(true);
  });
});

describe("the front door's port", () => {
  const withPort = (port) => ({ containers: [{ ...app, ports: [...app.ports, port] }] });
  const other = (fields) => [{ ...app, name: 'other', ports: [{ containerPort: 7073 }], ...fields }];
  const NAMED = withPort({ name: 'shardset-in', containerPort: 9000 });

  test.each([
    ['by default', {}, {}, 7073],
    ['as it was asked for', { 'ingress-port': '7173' }, withPort({ containerPort: 7073 }), 7173],
    ['beside a UDP port of that number', {}, withPort({ containerPort: 7073, protocol: 'UDP' }), 7073],
    ['after an init container that has ended', {}, { initContainers: other() }, 7073],
    ['for an app with no port', { 'app-port': '' }, {}, 7073],
    ["on the host's network if it was asked for", { 'ingress-port': '7073' }, { hostNetwork: true }, 7073],
  ])('is declared %s', async (_case, settings, spec, port) => {
    const sidecar = sidecarOf(await byBoth({ annotations: ours(settings), spec }, 'privileged'));
    expect(sidecar.ports.at(-1)).toMatchObject({ name: 'shardset-in', containerPort: port });
    expect(variableOf(sidecar, 'SHARDSET_INGRESS_PORT')).toBe(`${port}`);
  });

  test.each([
    ["the host's network", {}, { hostNetwork: true }],
    ['an app that declares 7073', {}, withPort({ containerPort: 7073 })],
    ['a second container that does', {}, { containers: [app, ...other()] }],
    ['a native sidecar that does', {}, { initContainers: other({ restartPolicy: 'Always' }) }],
    ['a port of its name', {}, NAMED],
    ['7073 as app-port', { 'app-port': '07073' }, {}],
    ['7073 as port', { port: '7073' }, {}],
    ['7073 as peer-port', { 'peer-port': '7073' }, {}],
  ])('is left out of a pod with %s, which is admitted', async (_case, settings, spec) => {
    const { ports } = sidecarOf(await byBoth({ annotations: ours(settings), spec }, 'privileged'));
    expect(ports.map(({ name }) => name)).toEqual([
      'shardset',
      ...(spec.hostNetwork ? ['shardset-api'] : []),
    ]);
  });

  test.each([
    ['7070', {}, 'shardset.dev/port and shardset.dev/ingress-port must differ, but both are 7070'],
    ['7071', {}, 'shardset.dev/peer-port and shardset.dev/ingress-port must differ, but both are 7071'],
    ['8080', {}, 'both want port 8080; choose another shardset.dev/ingress-port'],
    [
      '7073',
      { containers: [app, ...other()] },
      'both want port 7073; choose another shardset.dev/ingress-port',
    ],
    ['7173', NAMED, 'shardset.dev/ingress-port needs the port name shardset-in, which the pod has taken'],
    ['443', {}, 'shardset.dev/ingress-port is "443", but must be a whole number from 1024 to 65535'],
  ])('is refused by both if %s is asked for and cannot be had', async (port, spec, message) => {
    const pod = podWith({ annotations: ours({ 'ingress-port': port }), spec });
    expect(() => injected(pod)).toThrow(message);
    await expect(admit('restricted', pod)).rejects.toThrow(message);
  });
});

describe("the sidecar's resources", () => {
  const USUAL = { cpu: '50m', memory: '96Mi' };
  const FIXED = { cpu: '500m', memory: '256Mi' };
  const whole = { cpu: '2', memory: '1Gi' };
  const guaranteed = withResources(amounts(whole));

  test.each([
    ['an app with none', {}, {}, amounts({ memory: '256Mi' }, USUAL), 'Burstable'],
    [
      'an app with a small CPU limit',
      withResources(amounts({ cpu: 0.2 })),
      {},
      amounts(FIXED, USUAL),
      'Burstable',
    ],
    [
      'an app with a large CPU limit',
      withResources(amounts({ cpu: 4 })),
      {},
      amounts({ ...FIXED, cpu: '1' }, USUAL),
      'Burstable',
    ],
    ['a Guaranteed pod', guaranteed, {}, amounts(FIXED, FIXED), 'Guaranteed'],
    [
      'a Guaranteed pod with amounts spelt two ways',
      withResources(amounts({ cpu: 0.1, memory: '1.5Gi' }, { cpu: '100m', memory: '1536Mi' })),
      {},
      amounts(FIXED, FIXED),
      'Guaranteed',
    ],
    [
      'a Guaranteed pod that asks for a request and a limit',
      guaranteed,
      { 'cpu-request': '100m', 'memory-limit': '1Gi' },
      amounts({ cpu: '100m', memory: '1Gi' }, { cpu: '100m', memory: '1Gi' }),
      'Guaranteed',
    ],
    [
      'a pod that an init container makes Burstable',
      { ...guaranteed, initContainers: [{ ...app, name: 'first' }] },
      {},
      amounts({ ...FIXED, cpu: '1' }, USUAL),
      'Burstable',
    ],
    ['pod-level limits', { resources: amounts(whole) }, {}, {}, 'Guaranteed'],
    [
      'pod-level amounts that the app uses up',
      { ...guaranteed, resources: amounts(whole, whole) },
      {},
      {},
      'Guaranteed',
    ],
    [
      'a pod-level CPU request below ours',
      { resources: { requests: { cpu: '10m' } } },
      {},
      amounts({ memory: '256Mi' }, { memory: '96Mi' }),
      'Burstable',
    ],
    [
      'pod-level amounts and a limit for the sidecar',
      { ...guaranteed, resources: amounts(whole, whole) },
      { 'cpu-limit': '1' },
      amounts({ cpu: '1' }, { cpu: '0' }),
      'Guaranteed',
    ],
    [
      'a limit below the usual request',
      {},
      { 'cpu-limit': '20m' },
      amounts({ cpu: '20m', memory: '256Mi' }, { ...USUAL, cpu: '20m' }),
      'Burstable',
    ],
    [
      'a request above the usual limit',
      {},
      { 'memory-request': '1Gi' },
      amounts({ memory: '1Gi' }, { ...USUAL, memory: '1Gi' }),
      'Burstable',
    ],
    ['a larger heap', {}, { 'heap-mib': '500' }, amounts({ memory: '660Mi' }, USUAL), 'Burstable'],
    [
      'no limits',
      guaranteed,
      { 'cpu-limit': 'none', 'memory-limit': 'none' },
      { requests: USUAL },
      'Burstable',
    ],
    [
      'empty annotations',
      {},
      { 'cpu-limit': '', 'heap-mib': '', image: '' },
      amounts({ memory: '256Mi' }, USUAL),
      'Burstable',
    ],
  ])('with %s', async (_case, spec, settings, resources, qosClass) => {
    const pod = await byBoth({ spec, annotations: ours(settings) });
    expect(sidecarOf(pod).resources).toEqual(resources);
    expect(pod.qosClass).toEqual(qosClass);
  });

  test('a quota on limits.cpu admits every pod that it would without the sidecar', async () => {
    for (const namespace of ['quota', 'quota-unserved'])
      await expect.poll(() => admit(namespace, podWith()).catch(String)).toMatch('must specify limits.cpu');
    const pod = await byBoth({ spec: withResources(amounts({ cpu: '300m' })) }, 'quota');
    expect(sidecarOf(pod).resources.limits.cpu).toBe('500m');
  });

  test.each([
    ['maximum', {}, ['50m', '300m']],
    ['ratio', {}, ['50m', '200m']],
    ['maximum', { spec: withResources(amounts({ cpu: '200m', memory: '1Gi' })) }, ['300m', '300m']],
  ])(
    "a LimitRange's %s refuses no pod for a CPU limit that nobody asked for (%#)",
    async (namespace, change, cpu) => {
      // The API server takes a moment to load the LimitRanges for the policy.
      const cpuOf = (pod) => ['requests', 'limits'].map((kind) => sidecarOf(pod).resources[kind].cpu);
      await expect.poll(() => admit(namespace, podWith(change)).then(cpuOf, String)).toEqual(cpu);
      expect(allowedCpuLimit(BOUNDS[namespace], { request: '50m', limit: '500m' })).toBe(cpu[1]);
      await expect(admit(namespace, podWith({ annotations: ours({ 'cpu-limit': '1' }) }))).rejects.toThrow(
        /cpu/,
      );
    },
  );

  test("a LimitRange's default does not become the sidecar's limit", async () => {
    const pod = await admit('range', podWith());
    expect([pod.spec.containers[0], sidecarOf(pod)].map(({ resources }) => resources.limits.cpu)).toEqual([
      '100m',
      '500m',
    ]);
    // The command cannot see the LimitRange.
    const limitWith = async (flags) =>
      sidecarOf(await admit('range-unserved', injected(podWith(), flags))).resources.limits.cpu;
    expect(await limitWith({})).toBe('100m');
    expect(await limitWith({ 'cpu-limit': '1' })).toBe('1');
  });
});

describe('in a mesh', () => {
  const istio = (inbound, outbound = inbound) => ({
    'traffic.sidecar.istio.io/excludeInboundPorts': inbound,
    'traffic.sidecar.istio.io/excludeOutboundPorts': outbound,
    'sidecar.istio.io/nativeSidecar': 'true',
  });
  const linkerd = (inbound, outbound = inbound) => ({
    'config.linkerd.io/skip-inbound-ports': inbound,
    'config.linkerd.io/skip-outbound-ports': outbound,
    'config.alpha.linkerd.io/proxy-enable-native-sidecar': 'true',
    'config.beta.linkerd.io/proxy-enable-native-sidecar': 'true',
    'config.linkerd.io/proxy-enable-native-sidecar': 'true',
  });
  const forMeshes = ({ annotations }) =>
    Object.fromEntries(
      Object.entries(annotations).filter(([name]) => /^(traffic|config)\.|native/.test(name)),
    );
  const notNative = { 'config.beta.linkerd.io/proxy-enable-native-sidecar': 'false' };

  test.each([
    ["Istio's label", { labels: { 'sidecar.istio.io/inject': 'true' } }, istio('7071')],
    ["Istio's revision", { labels: { 'istio.io/rev': 'canary' } }, istio('7071')],
    ["Linkerd's annotation", { annotations: { 'linkerd.io/inject': 'enabled' } }, linkerd('7071')],
    [
      'a front door, which stays in the mesh,',
      { annotations: ours({ mesh: 'linkerd', 'ingress-port': '7173' }) },
      linkerd('7071'),
    ],
    [
      'ports of its own',
      { annotations: { ...ours({ mesh: 'istio', 'peer-port': '7171' }), ...istio('9090', '7171,443') } },
      istio('9090,7171', '7171,443'),
    ],
    [
      'a choice of its own for the proxy',
      { annotations: { ...ours({ mesh: 'linkerd' }), ...notNative } },
      {
        'config.linkerd.io/skip-inbound-ports': '7071',
        'config.linkerd.io/skip-outbound-ports': '7071',
        ...notNative,
      },
    ],
    [
      'mesh: none',
      { labels: { 'sidecar.istio.io/inject': 'true' }, annotations: ours({ mesh: 'none' }) },
      {},
    ],
  ])('a pod with %s gets the same from both', async (_case, change, expected) => {
    expect(forMeshes(await byBoth(change))).toEqual(expected);
  });

  test.each([
    ['istio', {}, istio('7071')],
    ['revision', {}, istio('7071')],
    ['istio', { labels: { 'sidecar.istio.io/inject': 'false' } }, {}],
    ['linkerd', {}, linkerd('7071', '5432,7071')],
    ['linkerd', { annotations: { 'linkerd.io/inject': 'disabled' } }, {}],
  ])('the policy finds it on the namespace %s, for a pod with %j', async (namespace, change, expected) => {
    expect(forMeshes(await admit(namespace, podWith(change)))).toEqual(expected);
  });
});

test.each([
  [{ 'cpu-limit': 'lots' }, 'shardset.dev/cpu-limit is "lots", but must be an amount of CPU'],
  [{ 'cpu-limit': '0' }, 'shardset.dev/cpu-limit is "0"'],
  [{ 'cpu-request': '-1' }, 'shardset.dev/cpu-request is "-1"'],
  [{ 'cpu-request': '1Gi' }, 'shardset.dev/cpu-request is "1Gi"'],
  [{ 'memory-request': '256m' }, 'shardset.dev/memory-request is "256m"'],
  [{ 'memory-limit': '256MB' }, 'shardset.dev/memory-limit is "256MB"'],
  [{ 'heap-mib': '96 --inspect' }, 'shardset.dev/heap-mib is "96 --inspect"'],
  [{ 'heap-mib': '47' }, 'shardset.dev/heap-mib is "47", but must be a whole number from 48 to 65536'],
  [{ image: 'an image' }, 'shardset.dev/image is "an image"'],
  [{ port: '80' }, 'shardset.dev/port is "80"'],
  [{ 'peer-port': '65536' }, 'shardset.dev/peer-port is "65536"'],
  [{ 'app-port': 'http' }, 'shardset.dev/app-port is "http"'],
  [
    { 'database-secret': 'shop/db' },
    'shardset.dev/database-secret is "shop/db", but must be the name of a Secret',
  ],
  [
    { 'peer-tls-secret': 'Peers' },
    'shardset.dev/peer-tls-secret is "Peers", but must be the name of a Secret',
  ],
  [{ 'otel-secret': '$(X)' }, 'shardset.dev/otel-secret is "$(X)", but must be the name of a Secret'],
  [{ mesh: 'Istio' }, 'shardset.dev/mesh is "Istio", but must be istio, linkerd or none'],
  [{ port: '7071' }, 'shardset.dev/port and shardset.dev/peer-port must differ, but both are 7071'],
  [{ 'app-port': '7070' }, 'both want port 7070; choose another shardset.dev/port'],
  [{ 'peer-port': '8080' }, 'both want port 8080; choose another shardset.dev/peer-port'],
  [
    { 'cpu-request': '1.5', 'cpu-limit': '900m' },
    'shardset.dev/cpu-request is 1.5, which is more than shardset.dev/cpu-limit, 900m',
  ],
  [
    { 'memory-limit': '256' },
    'heap of 96 MiB does not fit in its memory limit of 256; raise shardset.dev/memory-limit',
  ],
  [{ 'heap-mib': '1024', 'memory-limit': '1Gi' }, 'or lower shardset.dev/heap-mib'],
])('both refuse %j, and name the annotation', async (settings, message) => {
  const pod = podWith({ annotations: ours(settings) });
  expect(() => injected(pod)).toThrow(message);
  await expect(admit('restricted', pod)).rejects.toThrow(message);
});

test.each([
  ['shardset-data', {}],
  ['shardset-tls', { 'peer-tls-secret': 'peers' }],
  ['shardset-database', { 'database-secret': 'orders' }],
])('both refuse a pod that has taken the volume name %s', async (name, settings) => {
  const pod = podWith({ annotations: ours(settings), spec: { volumes: [{ name, emptyDir: {} }] } });
  const message = `the sidecar needs the volume name ${name}, which the pod has taken`;
  expect(() => injected(pod)).toThrow(message);
  await expect(admit('restricted', pod)).rejects.toThrow(message);
});

test("both leave a Secret's volume name to a pod that names no Secret", async () => {
  const own = { name: 'shardset-database', emptyDir: {} };
  expect((await byBoth({ spec: { volumes: [own] } })).spec.volumes[0]).toEqual(own);
});

test("the chart's values are the defaults, and its security context is merged over ours", async () => {
  await createNamespace('custom');
  const image = { repository: 'registry.example/mirror', tag: '1', pullPolicy: 'Always' };
  const sidecar = {
    heapMiB: 300,
    resources: amounts(
      { cpu: 2, memory: null, 'ephemeral-storage': '1Gi' },
      { cpu: null, memory: 268_435_456 },
    ),
    securityContext: {
      runAsUser: 1_000_680_000,
      readOnlyRootFilesystem: false,
      seccompProfile: null,
      capabilities: { add: ['NET_BIND_SERVICE'] },
      seLinuxOptions: { level: 's0:c1,"@VALUES@\\' },
    },
  };
  await applyPolicy('custom', { namespaces: ['custom'], image, sidecar });
  const container = sidecarOf(
    await admit('custom', podWith({ spec: { securityContext: { runAsUser: 0 } } })),
  );
  expect(container.image).toBe('registry.example/mirror:1');
  expect(container.imagePullPolicy).toBe('Always');
  expect(variableOf(container, 'NODE_OPTIONS')).toEqual(expect.stringContaining('--max-old-space-size=300 '));
  const storage = { 'ephemeral-storage': '1Gi' };
  expect(container.resources).toEqual(
    amounts({ cpu: '2', ...storage }, { cpu: '2', memory: '268435456', ...storage }),
  );
  expect(container.securityContext).toEqual({
    ...sidecar.securityContext,
    runAsNonRoot: true,
    allowPrivilegeEscalation: false,
    seccompProfile: undefined,
    capabilities: { add: ['NET_BIND_SERVICE'], drop: ['ALL'] },
  });
  const fixed = await admit('custom', podWith({ spec: withResources(amounts({ cpu: 1, memory: '1Gi' })) }));
  expect(sidecarOf(fixed).resources.limits.memory).toBe('460Mi');
  expect(fixed.qosClass).toBe('Guaranteed');
});

test.each([
  'counter/deployment.yaml',
  'locks/deployment.yaml',
  'queue/deployment.yaml',
  'rooms/deployment.yaml',
  'scanner/kubernetes.yaml',
  'tally/deployment.yaml',
  'tenant-pool/deployment.yaml',
])(
  'in %s, each Deployment prefers to spread over nodes, and has one budget that allows a drain',
  async (file) => {
    const ofKind = (kind) => exampleFile(file).filter((object) => object.kind === kind);
    const budgets = ofKind('PodDisruptionBudget');
    expect(ofKind('Deployment')).not.toEqual([]);
    for (const { metadata, spec } of ofKind('Deployment').map((each) => each.spec.template)) {
      const selects = ({ matchLabels }) =>
        Object.entries(matchLabels).every(([name, value]) => metadata.labels[name] === value);
      const pod = await byBoth({ ...metadata, spec });
      expect(
        pod.spec.topologySpreadConstraints.filter(({ labelSelector }) => selects(labelSelector)),
      ).toMatchObject([{ topologyKey: 'kubernetes.io/hostname', whenUnsatisfiable: 'ScheduleAnyway' }]);
      // An eviction fails for a pod that two budgets select.
      expect(budgets.filter((budget) => selects(budget.spec.selector))).toMatchObject([
        { spec: { maxUnavailable: 1 } },
      ]);
    }
    await context.plane.kubectl(
      ['apply', '--dry-run=server', '-f', '-'],
      budgets.map((each) => JSON.stringify(each)).join('\n'),
    );
  },
);
