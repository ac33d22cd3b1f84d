// kubectl and `shardset pause` get the same files and variables, and must patch the same set in the same way.
// KUBECONFIG_SEEDS=200 tries more generated cases.
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, describe, expect, inject, test } from 'vitest';
import { stringify } from 'yaml';
import { Random } from '../sim/random.js';
import { Scope, SHARDSET } from '../support/processes.js';
import { ADDRESSES, HIDDEN_NAME, NAMES, startRecordedNetwork } from './recorded-network.js';

const scope = new Scope();
afterAll(() => scope.close());
const network = startRecordedNetwork(scope);

const SEEDS = Array.from({ length: Number(process.env.KUBECONFIG_SEEDS ?? 5) }, (_, index) => index + 1);
const KUBECTL_DEFAULT = 'http://127.0.0.1:8001/default';
const [A, B, C] = NAMES.map((name) => `https://${name}:6443`);
const POD = { KUBERNETES_SERVICE_HOST: ADDRESSES[2], KUBERNETES_SERVICE_PORT: '6443' };
const OWN = { server: `https://${ADDRESSES[2]}:6443`, authorization: 'Bearer secret-of-pod' };
const PROXY = 'http://127.0.0.1:3128';
const base64 = (text) => Buffer.from(text).toString('base64');
const CA = network.read('server.crt');

const named = (kind, entries) => Object.entries(entries).map(([name, value]) => ({ name, [kind]: value }));
const config = ({ current, clusters = {}, users = {}, contexts = {} }) => ({
  apiVersion: 'v1',
  kind: 'Config',
  'current-context': current,
  clusters: named('cluster', clusters),
  users: named('user', users),
  contexts: named('context', contexts),
});
const clusterAt = (server, more) => ({ server, 'certificate-authority-data': base64(CA), ...more });

/** A kubeconfig whose cluster, user and context are all called `name`. */
const whole = (name, server, { cluster, user = { token: `secret-${name}` }, context } = {}) =>
  config({
    current: name,
    clusters: { [name]: clusterAt(server, cluster) },
    users: { [name]: user },
    contexts: { [name]: { cluster: name, user: name, ...context } },
  });
const TWO = { a: whole('a', A), b: whole('b', B, { context: { namespace: 'of-b' } }) };
const inHome = (server, options, { files, ...more } = {}) => ({
  files: { '.kube/config': whole('home', server, options), ...files },
  ...more,
});
const withVariables = (server, env, options) => inHome(server, options, { env });
const withProxyUrl = (server, url, env) => withVariables(server, env, { cluster: { 'proxy-url': url } });

const EXEC_VERSION = 'client.authentication.k8s.io/v1';
const exec = (command, more) => ({
  exec: { apiVersion: EXEC_VERSION, interactiveMode: 'Never', command, ...more },
});
/** `status` is JavaScript. */
const plugin = (status) => `#!${process.execPath}
  const { spec } = JSON.parse(process.env.KUBERNETES_EXEC_INFO ?? '{}');
  console.log(JSON.stringify({ apiVersion: '${EXEC_VERSION}', kind: 'ExecCredential', status: ${status} }));`;

/** Each case has a folder that is both its HOME and its working directory. */
function runIn({ files = {}, env = {}, flags = [] }, command, options) {
  const dir = mkdtempSync(join(scope.dir, 'case-'));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    const isRaw = typeof content === 'string' || Buffer.isBuffer(content);
    writeFileSync(join(dir, name), isRaw ? content : stringify(content), { mode: 0o700 });
  }
  const fixed = {
    HOME: dir,
    PATH: join(dir, 'bin'),
    KUBECACHEDIR: join(scope.dir, 'cache'),
    // In place of localhost:8080.
    KUBERNETES_MASTER: KUBECTL_DEFAULT,
  };
  return network.run([...command, ...flags], { cwd: dir, env: { ...fixed, ...env }, ...options });
}

function patchIn({ calls, proxies }) {
  const patch = calls.find(({ method }) => method === 'PATCH');
  return patch && { ...patch, proxies };
}

async function kubectlPatch(setup) {
  const args = [
    'patch',
    'shardsets',
    'counter',
    '--type=merge',
    '--patch={"spec":{"rebalance":{"paused":true}}}',
  ];
  return patchIn(await runIn(setup, [join(inject('binaries'), 'kubectl'), ...args]));
}

async function pause(setup) {
  const result = await runIn(setup, [...SHARDSET, 'pause', '--set=counter']);
  expect(result.output).not.toMatch(/secret|PRIVATE KEY/);
  return result;
}

async function expectRefusal(setup, cause) {
  const { code, output, calls } = await pause(setup);
  expect({ code, output, calls }).toEqual({ code: 1, output: expect.stringMatching(cause), calls: [] });
  expect(output.trim().split('\n')).toHaveLength(1);
}

async function expectSamePatch(setup, expected) {
  const result = await pause(setup);
  expect(patchIn(result), `${result.output}${JSON.stringify(setup)}`).toEqual(expected);
  expect(result.code).toBe(0);
}

/** The last column keeps a case honest: kubectl must do what the title says. */
const agreeOn = (cases) =>
  test.each(cases)('%s', async (_title, setup, outcome) => {
    const expected = await kubectlPatch(setup);
    expect(expected).toMatchObject(outcome);
    await expectSamePatch(setup, expected);
  });

describe('as with kubectl, among files', () => {
  agreeOn([
    [
      'the first current-context wins',
      { files: TWO, env: { KUBECONFIG: 'a:b' } },
      { server: A, namespace: 'default' },
    ],
    [
      'missing and empty files, and empty and repeated entries, are passed over',
      { files: { ...TWO, empty: '', note: '# nothing\n' }, env: { KUBECONFIG: ':gone:empty::note:b:a:b:' } },
      { server: B, namespace: 'of-b' },
    ],
    [
      'the first entry of a name wins, and takes no field from a later one',
      {
        files: {
          a: whole('x', A),
          b: whole('x', B, {
            cluster: { 'proxy-url': PROXY },
            user: { as: 'b' },
            context: { namespace: 'of-b' },
          }),
        },
        env: { KUBECONFIG: 'a:b' },
      },
      { server: A, namespace: 'default', authorization: 'Bearer secret-x', proxies: [] },
    ],
    [
      'a context, its cluster and its user may be in three files, each with paths of its own',
      {
        files: {
          first: config({ current: '', contexts: { x: { cluster: 'c', user: 'u', namespace: 'of-x' } } }),
          'c/config': config({ current: 'x', clusters: { c: { server: C, 'certificate-authority': 'ca' } } }),
          'c/ca': CA,
          'u/config': config({
            users: { u: { tokenFile: '../u/token', 'client-certificate': 'crt', 'client-key': './key' } },
          }),
          'u/token': 'secret-in-file\n',
          'u/crt': network.read('alice.crt'),
          'u/key': network.read('alice.key'),
        },
        env: { KUBECONFIG: 'first:c/config:u/config' },
      },
      { server: C, namespace: 'of-x', authorization: 'Bearer secret-in-file', certificate: 'alice' },
    ],
    [
      '--context picks from any file',
      { files: TWO, env: { KUBECONFIG: 'a:b' }, flags: ['--context=b'] },
      { server: B, namespace: 'of-b' },
    ],
    [
      '--kubeconfig comes first, and -n before the context',
      inHome(C, {}, { files: TWO, env: { KUBECONFIG: 'a' }, flags: ['--kubeconfig=b', '-n', 'given'] }),
      { server: B, namespace: 'given' },
    ],
    [
      'empty flags and variables count as absent',
      inHome(C, {}, { env: { KUBECONFIG: '' }, flags: ['--kubeconfig=', '--context='] }),
      { server: C },
    ],
    [
      'UTF-16, null lists, anchors, and broken entries that are not in use do no harm',
      {
        files: {
          a: Buffer.from(
            '\ufeffclusters: null\r\nusers: [{name: none}]\r\ncurrent-context: x\r\n',
            'utf16le',
          ),
          b: `clusters:
- {name: serverless, cluster: &shared {insecure-skip-tls-verify: yes}}
- {name: c, cluster: {<<: *shared, server: "https://uncertified.test/k8s/c-1/"}}
users: [{name: u, user: {token: secret-u}}, {name: other, user: {tokenFile: gone}}]
contexts: [{name: x, context: {cluster: c, user: u, namespace: ""}}, {name: bare}]`,
        },
        env: { KUBECONFIG: 'a:b' },
      },
      { server: 'https://uncertified.test/k8s/c-1', namespace: 'default' },
    ],
  ]);

  test.each(SEEDS)('generated files %i lead to the same set, or to none', { tags: 'long' }, async (seed) => {
    const random = new Random(seed);
    const ids = ['one', 'two'];
    const entries = (make) =>
      Object.fromEntries(ids.filter(() => random.chance(0.7)).map((id) => [id, make(id)]));
    const files = { empty: '' };
    for (const [index, server] of [A, B, C].entries()) {
      files[`${index}/ca-${index}`] = CA;
      files[`${index}/token`] = `secret-in-${index}\n`;
      files[`${index}/config`] = config({
        current: random.pick([...ids, ...ids, '', undefined]),
        clusters: entries((id) => ({ server: `${server}/${id}`, 'certificate-authority': `ca-${index}` })),
        users: entries((id) => random.pick([{ token: `secret-${index}-${id}` }, { tokenFile: 'token' }])),
        contexts: entries((id) => ({
          cluster: random.pick(ids),
          user: random.pick(ids),
          namespace: random.pick([`of-${index}-${id}`, undefined]),
        })),
      });
    }
    const choices = [
      '0/config',
      '1/config',
      '2/config',
      '0/config',
      '1/config',
      '2/config',
      'gone',
      'empty',
      '',
    ];
    const setup = {
      files,
      env: { KUBECONFIG: Array.from({ length: random.integer(3, 6) }, () => random.pick(choices)).join(':') },
      flags: random.chance(0.3) ? [`--context=${random.pick(ids)}`] : [],
    };
    const expected = await kubectlPatch(setup);
    if (expected && expected.server !== KUBECTL_DEFAULT) await expectSamePatch(setup, expected);
    else await expectRefusal(setup, /has no (cluster|user)|no cluster is configured/);
  });
});

describe('as with kubectl, among credentials', () => {
  agreeOn([
    [
      'a plugin is found beside its kubeconfig, and gets its arguments, variables and cluster',
      inHome(
        A,
        {
          user: exec('./login', {
            args: ['one'],
            env: [{ name: 'TWO', value: 'two' }],
            provideClusterInfo: true,
          }),
        },
        {
          files: {
            '.kube/login': plugin(
              '{ token: [process.argv[2], process.env.TWO, spec.cluster.server].join() }',
            ),
          },
        },
      ),
      { authorization: `Bearer one,two,${A}` },
    ],
    [
      'a plugin with a bare name is found in PATH, and may give a certificate',
      inHome(
        A,
        { user: exec('login') },
        {
          files: {
            'bin/login': plugin(
              JSON.stringify({
                clientCertificateData: network.read('bob.crt'),
                clientKeyData: network.read('bob.key'),
              }),
            ),
          },
        },
      ),
      { certificate: 'bob' },
    ],
    [
      'a token file comes before a token, and a token before a plugin',
      inHome(
        A,
        { user: { token: 'old', tokenFile: 'token', ...exec('absent') } },
        { files: { '.kube/token': 'new' } },
      ),
      { authorization: 'Bearer new' },
    ],
    [
      'a password, impersonation and tls-server-name are passed on',
      inHome('https://uncertified.test', {
        cluster: { 'tls-server-name': NAMES[1] },
        user: {
          username: 'u',
          password: 'secret',
          as: 'x',
          'as-uid': '7',
          'as-groups': ['g', 'h'],
          'as-user-extra': { 'a/b': ['c'] },
        },
      }),
      { authorization: `Basic ${base64('u:secret')}`, serverName: NAMES[1], 'impersonate-group': 'g, h' },
    ],
    [
      'an oidc auth-provider gives its token',
      inHome(A, {
        user: {
          'auth-provider': {
            name: 'oidc',
            config: {
              'idp-issuer-url': C,
              'client-id': 'id',
              'id-token': ['{}', '{"exp":99999999999}', 'x']
                .map((part) => Buffer.from(part).toString('base64url'))
                .join('.'),
            },
          },
        },
      }),
      { authorization: expect.stringMatching(/^Bearer e30\./) },
    ],
  ]);
});

describe('as with kubectl, in a pod', () => {
  agreeOn([
    [
      'the service account comes last',
      { env: { ...POD, KUBECONFIG: 'gone', POD_NAMESPACE: 'by-variable' } },
      { ...OWN, namespace: 'by-variable' },
    ],
    [
      "~/.kube/config comes before it, and a context with no namespace takes the pod's",
      withVariables(A, POD),
      { server: A, namespace: 'of-pod' },
    ],
    [
      '--context leads to another cluster',
      { files: { '.kube/config': { ...TWO.b, 'current-context': '' } }, env: POD, flags: ['--context=b'] },
      { server: B, namespace: 'of-b' },
    ],
  ]);
});

describe('as with kubectl, among proxies', () => {
  const HIDDEN = `https://${HIDDEN_NAME}:6443`;
  const via = (kind, login = '') => ({ proxies: [`${kind} ${HIDDEN_NAME}:6443 ${login}`.trim()] });
  agreeOn([
    [
      'proxy-url comes before the variables, and NO_PROXY has no say in it',
      withProxyUrl(HIDDEN, 'http://me:secret%40%3A@127.0.0.1:3128', {
        HTTPS_PROXY: 'socks5://127.0.0.1',
        NO_PROXY: '*',
      }),
      via('http', 'me:secret@:'),
    ],
    [
      'a proxy may speak TLS',
      withProxyUrl(HIDDEN, 'https://me:secret@127.0.0.1:3129'),
      via('https', 'me:secret'),
    ],
    ['or SOCKS', withProxyUrl(HIDDEN, 'socks5://me:secret%2F@127.0.0.1'), via('socks5', 'me:secret/')],
    [
      'upper case comes first, and a proxy needs no scheme',
      withVariables(HIDDEN, {
        HTTPS_PROXY: 'localhost:3128',
        https_proxy: 'socks5://127.0.0.1',
        NO_PROXY: 'x',
        no_proxy: '*',
      }),
      via('http'),
    ],
    [
      'a plain server goes by HTTP_PROXY, with no tunnel and no token',
      withVariables(`http://${HIDDEN_NAME}:8001`, {
        http_proxy: 'me:secret@127.0.0.1:3128',
        HTTPS_PROXY: 'socks5://127.0.0.1',
      }),
      { proxies: [`http http://${HIDDEN_NAME}:8001 me:secret`] },
    ],
    ['loopback is exempt', withVariables('https://127.0.0.9', { HTTPS_PROXY: PROXY }), { proxies: [] }],
    [
      'so is a network in NO_PROXY',
      withVariables(`https://${ADDRESSES[0]}`, { HTTPS_PROXY: PROXY, no_proxy: 'x, 192.0.2.0/25' }),
      { proxies: [] },
    ],
  ]);

  test.each(SEEDS)('generated variables %i lead the same way', { tags: 'long' }, async (seed) => {
    const random = new Random(seed);
    const hosts = [...NAMES, ...ADDRESSES, 'localhost'];
    const host = random.pick(hosts);
    const entry = () => {
      const near = random.chance(0.6) ? host : random.pick(hosts);
      const parent = near.replace(/^[^.]*\./, '');
      const cidr = `${random.pick([near, '192.0.2.128', '::ffff:192.0.2.0'])}/${random.pick([0, 8, 25, 32, 33, 120])}`;
      const name = random.pick([
        near,
        near.toUpperCase(),
        `.${near}`,
        parent,
        `.${parent}`,
        `*.${parent}`,
        `*${parent}`,
        near.slice(1),
        `https://${near}`,
        `::ffff:${near}`,
        '',
      ]);
      return random.chance(0.25) ? cidr : name + random.pick(['', '', ':443', ':6443', ' ']);
    };
    const proxy = () =>
      random.pick([
        PROXY,
        'me:secret@127.0.0.1:3128',
        'https://127.0.0.1:3129/',
        'socks5://127.0.0.1',
        'socks5h://me:secret@localhost:1080',
        '',
      ]);
    const list = () => Array.from({ length: random.integer(0, 2) }, entry).join(random.pick([',', ', ']));
    const setup = withVariables(
      random.pick([`https://${host}`, `https://${host}:6443`, `http://${host}:8001`]),
      {
        HTTPS_PROXY: proxy(),
        https_proxy: proxy(),
        HTTP_PROXY: proxy(),
        http_proxy: proxy(),
        NO_PROXY: list(),
        no_proxy: list(),
      },
    );
    const expected = await kubectlPatch(setup);
    // A plain server's certificate-authority is not read, so nothing vouches for a proxy that speaks TLS.
    if (expected) await expectSamePatch(setup, expected);
    else await expectRefusal(setup, /from http:.*proxy 127.0.0.1:3129: self-signed certificate/);
  });
});

describe('kubectl fails, and the command names the cause and no secret, for', () => {
  const home = (content) => ({ files: { '.kube/config': content } });
  test.each([
    [
      '--context in a pod with no kubeconfig',
      { env: POD, flags: ['--context=b'] },
      /context "b", which does not exist; it has none/,
    ],
    [
      'a --kubeconfig that is missing',
      { env: POD, flags: ['--kubeconfig=gone'] },
      /the kubeconfig gone: ENOENT/,
    ],
    [
      'a later file that is no YAML',
      { files: { ...TWO, b: 'users:\n- token: "secret\\q"' }, env: { KUBECONFIG: 'a:b' } },
      /the kubeconfig b: line 2 is not valid YAML/,
    ],
    [
      'a name twice in one file',
      home({ ...TWO.a, users: [...TWO.a.users, ...TWO.a.users] }),
      /two users are named "a"/,
    ],
    [
      'a field of the wrong type',
      inHome(A, { user: { token: ['secret'] } }),
      /users.0.user.token: expected string/,
    ],
    [
      'a key in place of its path',
      inHome(A, { user: { 'client-certificate-data': 'eA==', 'client-key': network.read('bob.key') } }),
      /cannot read the client-key that .*config names/,
    ],
    [
      'a plugin that is not installed',
      inHome(A, { user: exec('absent', { installHint: 'Get it.' }) }),
      /absent cannot be started.*Get it/,
    ],
    [
      'a plugin that prints something else',
      inHome(A, { user: exec('login') }, { files: { 'bin/login': '#!/bin/sh\necho secret' } }),
      /login printed no ExecCredential/,
    ],
    [
      'an unknown kind of proxy',
      withProxyUrl(A, 'ftp://me:secret@127.0.0.1'),
      /proxy-url is no http, https or socks5 URL/,
    ],
    [
      "an HTTP proxy's wrong password",
      withProxyUrl(A, 'http://me:wrong-secret@127.0.0.1:3128'),
      /proxy 127.0.0.1:3128: it answered 407/,
    ],
    [
      "a SOCKS proxy's wrong password",
      withProxyUrl(A, 'socks5://me:wrong-secret@127.0.0.1'),
      /proxy 127.0.0.1:1080: .*Authentication failed/,
    ],
    [
      "another server's certificate behind a proxy",
      withProxyUrl('https://192.0.2.99', PROXY),
      /192.0.2.99 is not in the cert's list/,
    ],
  ])('%s', async (_title, setup, cause) => {
    expect(await kubectlPatch(setup)).toBeUndefined();
    await expectRefusal(setup, cause);
  });
});

describe('unlike kubectl, the command', () => {
  test("never takes the pod's cluster for a context that has none", async () => {
    const setup = { files: { '.kube/config': { ...TWO.b, clusters: [] } }, env: POD, flags: ['--context=b'] };
    await expectRefusal(setup, /no cluster for context "b"/);
  });

  test('has no default server', () => expectRefusal({}, /no cluster is configured/));

  test('does not print a kubeconfig that was put in KUBECONFIG', () =>
    expectRefusal({ env: { KUBECONFIG: stringify(TWO.a) } }, /KUBECONFIG must name a file/));

  test("goes straight to the pod's own API server", async () => {
    const patch = patchIn(await pause({ env: { ...POD, HTTPS_PROXY: PROXY } }));
    expect(patch).toMatchObject({ ...OWN, namespace: 'of-pod', proxies: [] });
  });
});

describe('a service in a pod', () => {
  const OPERATOR = ['operator', '--host=127.0.0.1', '--port=0'];
  const SIDECAR =
    'sidecar --set=counter --pod-name=p --pod-uid=uid --pod-ip=127.0.0.1 --port=0 --peer-port=0 --data-dir=.'.split(
      ' ',
    );
  const env = { ...POD, HTTPS_PROXY: PROXY };
  const start = (service, setup, stopAfterCalls = 1) =>
    runIn(setup, [...SHARDSET, ...service], { stopAfterCalls });

  test('keeps to its own cluster, with no proxy, and loads no code for either', async () => {
    const setup = withVariables(A, { ...env, NODE_DEBUG: 'esm,module' });
    const { calls, proxies, output } = await start(SIDECAR, setup);
    expect(calls[0]).toMatchObject({ ...OWN, namespace: 'of-pod' });
    expect(proxies).toEqual([]);
    expect(output).toContain('kube/access.js');
    expect(output).not.toMatch(
      /node_modules\/(@kubernetes|@sinclair|socks|yaml)\b|dist\/\w+\/(proxy|kubeconfig)/,
    );
  });

  test('follows --context, and still ignores HTTPS_PROXY', async () => {
    const { calls, proxies } = await start(OPERATOR, inHome(A, {}, { env, flags: ['--context=home'] }));
    expect(calls[0]).toMatchObject({ server: A });
    expect(proxies).toEqual([]);
  });

  test('follows proxy-url', async () => {
    const setup = withProxyUrl(A, 'socks5://127.0.0.1', { ...env, KUBECONFIG: '.kube/config' });
    const { calls, proxies } = await start(SIDECAR, setup);
    expect(calls[0]).toMatchObject({ server: A, namespace: 'default' });
    expect(proxies).toMatchObject([`socks5 ${NAMES[0]}:6443`]);
  });

  test.each([
    [{ SHARDSET_CONTEXT: 'b' }, 'context "b", which does not exist'],
    [{ KUBECONFIG: 'gone' }, 'no cluster is configured'],
  ])('does not fall back on its own cluster from %o', async (more, cause) => {
    const result = await start(OPERATOR, { env: { ...env, ...more } });
    expect(result).toMatchObject({ code: 1, calls: [], output: expect.stringContaining(cause) });
  });
});
