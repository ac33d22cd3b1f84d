import { expect, test } from 'vitest';
import {
  APP,
  controller,
  findingsIn,
  handInjected,
  named,
  operator,
  podsOf,
  policy,
  shardSet,
} from './world.js';

const INGRESS = { keyFrom: [{ path: '/rooms/{key}' }] };
const set = (ingress, spec) => ({
  sets: [shardSet({ ingress: { ...INGRESS, ...ingress }, handoff: { timeoutSeconds: 20 }, ...spec })],
});
const paths = (...list) => ({ keyFrom: list.map((path) => ({ path })) });
const NO_DOOR = { sets: [shardSet()] };

const service = (targetPort, spec) =>
  named('carts', { spec: { selector: { app: 'carts' }, ports: [{ port: 80, targetPort }], ...spec } });
const to = (...args) => ({ services: [service(...args)] });
const alsoTo = (...args) => ({ services: [service('shardset-in'), service(...args)] });

const ours = (settings) =>
  Object.fromEntries(Object.entries(settings).map(([name, value]) => [`shardset.dev/${name}`, value]));
const app = (fields) => ({ controllers: [controller(fields)] });
const annotated = (settings, fields) => app({ annotations: ours(settings), ...fields });
const withPort = (port) => app({ containers: [{ ...APP, ports: [...APP.ports, port] }] });
const ownSidecar = (edit) => ({ controllers: [handInjected({}, (_, sidecar) => edit(sidecar))] });
const UNDECLARED = ownSidecar((sidecar) => sidecar.ports.pop());
/** The apps declare no port, which would keep their pods apart. */
const onHost = (name, settings) =>
  controller({
    name,
    hostNetwork: true,
    annotations: ours({ 'app-port': '8080', ...settings }),
    containers: [{ ...APP, ports: [] }],
  });
const OWN_PORTS = { port: '7170', 'peer-port': '7171' };

const networkPolicy = (spec) => named('p', { spec: { podSelector: {}, policyTypes: ['Ingress'], ...spec } });
const allowing = (...ports) => ({
  networkPolicies: [networkPolicy(), networkPolicy({ ingress: [{ ports }] })],
});
const meshed = (annotations) =>
  app({ annotations: { ...ours({ 'peer-tls-secret': 'peers' }), ...annotations } });
const statefulSet = controller({ kind: 'StatefulSet' });
statefulSet.spec.serviceName = 'carts';

const findings = (changes) => findingsIn({ ...set(), ...to('shardset-in'), ...changes });

/** What differs from a set whose door works, and each finding that follows. */
test.each([
  ['nothing', { pods: podsOf(controller()) }],
  ['a Service that gives the number', to(7073)],
  ['a Service that gives only its own port', to(undefined, { ports: [{ port: 7073 }] })],
  ['unread Services and policies', { services: undefined, networkPolicies: undefined }],

  [
    'a sidecar of 0.1.0',
    annotated({ image: 'shardset:0.1.0' }),
    'fault DoorMissing',
    'warning MixedVersions',
  ],
  ['one of 0.2.0', annotated({ image: 'shardset:0.2.0' }), 'warning MixedVersions'],
  [
    'the same where the app issues ids',
    {
      ...annotated({ image: 'shardset:0.2.0' }),
      ...set({ keyFrom: [{ cookie: 'sid', issuedByApp: true }] }),
    },
    'fault DoorMissing',
    'warning MixedVersions',
  ],
  [
    'a build from source, with that tag',
    { operators: [operator({ image: 'shardset:0.1.0' })], policies: [policy({ image: 'shardset:0.1.0' })] },
  ],
  ['an undeclared port', UNDECLARED, 'fault DoorMissing'],
  ['one that the Service gives by number', { ...UNDECLARED, ...to(7073) }, 'warning DoorMissing'],
  ['one in a set with no door', { ...UNDECLARED, ...NO_DOOR, services: [] }],
  ['a name of its own', { ...ownSidecar(({ ports }) => (ports[1].name = 'door')), ...to('door') }],
  ['one that the Service lacks', ownSidecar(({ ports }) => (ports[1].name = 'door')), 'fault DoorMissing'],
  ["the host's network", app({ hostNetwork: true }), 'fault DoorMissing'],
  ['a port asked for there', annotated({ 'ingress-port': '7073' }, { hostNetwork: true })],
  ["the API on the door's number", annotated({ port: '7073' }), 'fault DoorMissing'],
  [
    "an app that has the door's name",
    withPort({ name: 'shardset-in', containerPort: 9000 }),
    'fault DoorMissing',
    'warning NoDoorService',
  ],

  ["an app on the door's port", withPort({ containerPort: 7073 }), 'fault DoorPortClash'],
  ['one on UDP', withPort({ containerPort: 7073, protocol: 'UDP' })],
  ['one in a set with no door', { ...withPort({ containerPort: 7073 }), ...NO_DOOR, ...to(7073) }],
  ["peers on the door's port", annotated({ 'peer-port': '7073' }), 'fault DoorPortClash'],
  [
    "two undeclared doors on the host's network",
    { controllers: [onHost('a', {}), onHost('b', OWN_PORTS)] },
    'fault DoorPortClash',
    'fault DoorPortClash',
  ],
  [
    'two declared ones',
    {
      controllers: [
        onHost('a', { 'ingress-port': '7073' }),
        onHost('b', { ...OWN_PORTS, 'ingress-port': '7073' }),
      ],
    },
    'warning DoorPortClash',
    'warning DoorPortClash',
  ],
  ['an app with no port', annotated({ 'app-port': '' }), 'fault DoorHasNoApp'],
  ['a proxy with none', annotated({ 'app-port': '', 'proxy-only': 'true' })],

  ['no Service', { services: [] }, 'warning NoDoorService'],
  ['one for other pods', to('shardset-in', { selector: { app: 'b' } }), 'warning NoDoorService'],
  ['one with no selector', to('shardset-in', { selector: undefined }), 'warning NoDoorService'],
  ['one for UDP', to(0, { ports: [{ port: 7073, protocol: 'UDP' }] }), 'warning NoDoorService'],
  ["a Service for the app's port", to(8080), 'warning DoorBypassed'],
  [
    'a second one, by name',
    {
      ...app({ containers: [{ ...APP, ports: [{ name: 'http', containerPort: 8080 }] }] }),
      ...alsoTo('http'),
    },
    'warning DoorBypassed',
  ],
  ["one for the app's other port", { ...withPort({ containerPort: 9090 }), ...alsoTo(9090) }],
  ["a StatefulSet's own", { controllers: [statefulSet], ...alsoTo(8080, { clusterIP: 'None' }) }],
  ['a headless one of a Deployment', alsoTo(8080, { clusterIP: 'None' }), 'warning DoorBypassed'],
  ["one for the app's port in a set with no door", { ...NO_DOOR, ...to(8080) }],
  ['a Service for a closed door', NO_DOOR, 'fault DoorClosed'],
  ['one that gives the number', { ...NO_DOOR, ...to(7073) }, 'warning DoorClosed'],
  ['a name on Kubernetes 1.32', { version: 'v1.32.9' }, 'fault ServiceMissesDoor'],
  ['a number there', { version: 'v1.32.9', ...to(7073) }],
  ['a name on 1.33', { version: 'v1.33.0' }],
  [
    'a door that has moved',
    { ...annotated({ 'ingress-port': '7173' }), ...to(7073) },
    'fault ServiceMissesDoor',
  ],
  [
    'a number that only some doors have',
    {
      controllers: [controller(), controller({ name: 'b', annotations: ours({ 'ingress-port': '7173' }) })],
      ...to(7173),
    },
    'fault ServiceMissesDoor',
  ],
  [
    'unready addresses',
    to('shardset-in', { publishNotReadyAddresses: true }),
    'fault ServiceIgnoresReadiness',
  ],
  ['those of another port', alsoTo(7071, { publishNotReadyAddresses: true })],
  [
    'one Service for two sets',
    {
      only: 'carts',
      sets: [...set().sets, shardSet({ name: 'b', ingress: INGRESS })],
      controllers: [
        controller({ labels: { tier: 'web' } }),
        controller({ name: 'b', labels: { tier: 'web', app: 'b', 'shardset.dev/set': 'b' } }),
      ],
      ...to('shardset-in', { selector: { tier: 'web' } }),
    },
    'fault ServiceMixesSets',
  ],

  ['a policy that denies all', { networkPolicies: [networkPolicy()] }, 'fault DoorBlocked'],
  [
    'one for other pods',
    { networkPolicies: [networkPolicy({ podSelector: { matchLabels: { app: 'b' } } })] },
  ],
  ['one for egress', { networkPolicies: [networkPolicy({ policyTypes: ['Egress'] })] }],
  [
    'one that allows the peers and the app',
    allowing({ port: 'shardset' }, { port: 8080 }),
    'fault DoorBlocked',
  ],
  ['one that allows UDP', allowing({ protocol: 'UDP' }), 'fault DoorBlocked'],
  ['one whose range ends too soon', allowing({ port: 7000, endPort: 7072 }), 'fault DoorBlocked'],
  ['one whose range has the door', allowing({ port: 7000, endPort: 7073 })],
  ['one that allows its name', allowing({ port: 'shardset-in' })],
  ['one that allows its number', allowing({ port: 7073 })],
  ['one that allows TCP', allowing({ protocol: 'TCP' })],
  ['one that allows every port', allowing()],

  ['a mesh', meshed({ 'linkerd.io/inject': 'enabled' })],
  [
    'a door that Linkerd skips',
    meshed({ 'linkerd.io/inject': 'enabled', 'config.linkerd.io/skip-inbound-ports': '7070-7079' }),
    'warning DoorOutsideMesh',
  ],
  [
    'one that Istio does',
    meshed({ 'sidecar.istio.io/inject': 'true', 'traffic.sidecar.istio.io/excludeInboundPorts': '7073' }),
    'warning DoorOutsideMesh',
  ],

  ['time for the handoff and the drain', set({ drainSeconds: 10 })],
  ['time for either', set({ drainSeconds: 11 }), 'warning GraceTooShort'],
  ['no time for the default drain', set({}, { handoff: { timeoutSeconds: 26 } }), 'warning GraceTooShort'],
  ['a drain that outlasts the grace', set({ drainSeconds: 31 }), 'fault GraceTooShort'],
  [
    'a proxy with time for the drain',
    { ...set({ drainSeconds: 30 }), ...annotated({ 'proxy-only': 'true' }) },
  ],
  [
    'one without',
    { ...set({ drainSeconds: 31 }), ...annotated({ 'proxy-only': 'true' }) },
    'fault GraceTooShort',
  ],

  ["a rule under the SDK's path", set(paths('/Entities/*/{key}')), 'fault RuleUnreachable'],
  ['one that is allowed', set({ ...paths('/shards/{key}'), allowSdkPaths: true })],
  [
    "one under the hooks' path",
    set({ ...paths('/shardset/{key}'), allowSdkPaths: true }),
    'fault RuleUnreachable',
  ],
  ['a rule behind a wider one', set(paths('/{key}', '/rooms/{key}')), 'warning RuleUnreachable'],
  [
    'one before it',
    set({ keyFrom: [{ query: 'a' }, ...paths('/rooms/{key}', '/*/{key}', '/{key}').keyFrom] }),
  ],
])('findings for %s (%#)', (_title, changes, ...expected) => {
  expect(findings(changes).map(({ severity, code }) => `${severity} ${code}`)).toEqual(expected);
});

test('pods from before the door are told once, and mended by a restart', () => {
  const pods = podsOf(controller());
  for (const { spec } of pods) spec.initContainers[0].ports.pop();
  expect(findings({ pods })).toMatchObject([
    {
      code: 'DoorMissing',
      problem: expect.stringMatching(/^In carts-0, carts-1: /),
      commands: ['kubectl -n shop rollout restart deployment/carts'],
    },
  ]);
});

test("two doors on the host's network are given different ports", () => {
  const mends = findings({ controllers: [onHost('a', {}), onHost('b', OWN_PORTS)] });
  expect(mends.map(({ commands }) => /ingress-port":"(\d+)/.exec(commands[0])[1])).toEqual(['7180', '7181']);
});

test('before 1.33, a mend gives a Service the number of the door', () => {
  const commandFor = (changes) => findings({ version: 'v1.32.0', ...changes })[0].commands[0];
  expect(commandFor({ services: [] })).toContain(' --target-port=7073 ');
  for (const target of [8080, 'shardset-in']) expect(commandFor(to(target))).toContain('"targetPort":7073');
});
