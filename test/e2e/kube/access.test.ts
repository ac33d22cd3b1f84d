// What one short run beside kubectl cannot show. test/cluster/kubeconfig.test.ts has the rest.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { parseProxy, proxyFromVariables } from '../../../kube/proxy-choice.js';
import { resolveAccess } from '../../../kube/access.js';
import { routeThrough } from '../../../kube/proxy.js';
import { ApiTransport } from '../../../kube/transport.js';
import { isRunning, run, Scope } from '../../support/processes.js';

let scope;
beforeEach(() => void (scope = new Scope()));
afterEach(() => scope.close());

async function listening(server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('error', () => undefined)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.defer(() => {
    server.close();
    sockets.forEach((socket) => socket.destroy());
  });
  return { sockets, url: `http://127.0.0.1:${server.address().port}` };
}

function writeKubeconfig(server, user, cluster) {
  const kubeconfig = join(scope.dir, 'config');
  const config = {
    clusters: [{ name: 'c', cluster: { server, 'insecure-skip-tls-verify': true, ...cluster } }],
    users: [{ name: 'u', user }],
    contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
    'current-context': 'x',
  };
  writeFileSync(kubeconfig, JSON.stringify(config));
  return kubeconfig;
}

async function getterFor(...settings) {
  const transport = new ApiTransport(await resolveAccess({ kubeconfig: writeKubeconfig(...settings) }, {}));
  scope.defer(() => transport.close());
  return () => transport.call({ method: 'GET', path: '/', timeoutMs: 30_000 }, (body) => body.text());
}

/** Answers with the token that it got, unless that is in `refused`. */
const echoingServer = (refused = []) =>
  listening(
    createServer(({ headers }, response) => {
      const token = headers.authorization?.replace('Bearer ', '');
      response.writeHead(refused.includes(token) ? 401 : 200).end(token);
    }),
  );
const shell = (script) => ({ exec: { command: '/bin/sh', args: ['-c', `cd '${scope.dir}'; ${script}`] } });

test.each([
  ['[::1]', '', false],
  ['[::ffff:127.0.0.1]', '', false],
  ['[2001:db8::7]', '2001:DB8:0:0:0:0:0:7', false],
  ['[2001:db8::7]', '[2001:db8::7]:443', false],
  ['[2001:db8::7]', '[2001:db8::7]:6443', true],
  ['[2001:db8::7]', '2001:db8::/32', false],
  ['[2001:db9::7]', '2001:db8::/32', true],
  ['[2001:db8::7]', '0.0.0.0/0', true],
  ['192.0.2.7', '::/0', true],
  ['[::ffff:192.0.2.7]', '::/0', true],
  ['192.0.2.7', '::ffff:192.0.2.0/120', false],
  ['192.0.2.7', '::ffff:192.0.2.7', false],
  ['192.0.2.7', '192.0.2.0/33,::/129,fe80::1%eth0,fe80::%eth0/64', true],
  ['192.0.2.7', '192.000.002.000/24', false],
  ['192.0.2.7', '.2.7,192.0.2.*,192.0.2.777/8', true],
  ['a.corp.test', 'corp.test:443', false],
  ['corp.test', '.corp.test,*.corp.test,orp.test,:443', true],
  ['a.localhost', '', true],
  ['a.corp.test', 'b, *', false],
])('%s with NO_PROXY=%s has a proxy: %s', (host, NO_PROXY, hasProxy) => {
  const proxy = proxyFromVariables(new URL(`https://${host}`), { HTTPS_PROXY: '[::1]:3128', NO_PROXY });
  expect(proxy).toEqual(hasProxy ? { protocol: 'http', host: '::1', port: 3128 } : undefined);
});

test.each([
  ['Latin-1', (text) => Buffer.from(text, 'latin1')],
  ['UTF-16 cut short', (text) => Buffer.from(`\ufeff${text}\n`, 'utf16le').subarray(0, -1)],
])('a kubeconfig in %s is refused, and not misread', async (_form, encode) => {
  const kubeconfig = writeKubeconfig('https://127.0.0.1', { username: 'zoë' });
  writeFileSync(kubeconfig, encode(readFileSync(kubeconfig, 'utf8')));
  await expect(resolveAccess({ kubeconfig }, {})).rejects.toThrow(/config: .*save it as UTF-8/);
});

test.each(['socks4://me:secret@proxy', 'http://me:secret@', 'me:secret%@proxy', 'me:secret#@proxy'])(
  'the proxy %s is refused by the name of its variable',
  (https_proxy) => {
    const choose = () => proxyFromVariables(new URL('https://corp.test'), { https_proxy });
    expect(choose).toThrow('https_proxy');
    expect(choose).not.toThrow('secret');
  },
);

test.each(['http', 'https', 'socks5'])(
  'a silent %s proxy is given up, and its socket closed',
  async (scheme) => {
    const silent = createServer();
    silent.removeAllListeners('connection');
    const accepted = once(silent, 'connection');
    const { url } = await listening(silent);
    const route = routeThrough(
      parseProxy(url.replace('http', scheme), 'test'),
      new URL('https://127.0.0.1:1'),
    );
    await expect(route.connect({}, 200)).rejects.toThrow(/proxy 127.0.0.1:\d+: the connection timed out/);
    const [socket] = await accepted;
    await once(socket.resume(), 'end');
  },
);

test('calls share a connection to the proxy, and a lost one is replaced', async () => {
  const api = await echoingServer();
  const relay = createServer();
  relay.removeAllListeners('connection');
  relay.on('connection', (socket) => {
    const upstream = connect(Number(new URL(api.url).port), '127.0.0.1').on('error', () => socket.destroy());
    socket.pipe(upstream).pipe(socket);
  });
  const proxy = await listening(relay);
  const get = await getterFor(api.url, { token: 'a' }, { 'proxy-url': proxy.url });
  expect(await get()).toBe('a');
  expect(await get()).toBe('a');
  expect(await get()).toBe('a');
  expect(proxy.sockets.size).toBe(1);
  for (const socket of proxy.sockets) socket.destroy();
  await expect.poll(get).toBe('a');
  expect(proxy.sockets.size).toBe(2);
});

test('a plugin runs once for calls that wait together, and again after a 401', async () => {
  const refused = [];
  const status = '{"status": {"token": "%d", "expirationTimestamp": "2999-01-01T00:00:00Z"}}';
  const user = shell(`echo >> runs; n=0; while read -r _; do n=$((n+1)); done < runs; printf '${status}' $n`);
  const get = await getterFor((await echoingServer(refused)).url, user);
  expect(await Promise.all([get(), get(), get()])).toEqual(['1', '1', '1']);
  refused.push('1');
  await expect(get()).rejects.toThrow('401');
  expect(await get()).toBe('2');
});

test.each([
  ['2999-01-01T00:00:00Z', 1],
  ['2001-01-01T00:00:00Z', 2],
])(
  "a plugin's token that expires at %s is fetched %i times for two uses",
  async (expirationTimestamp, runs) => {
    const user = shell(
      `printf x >> runs; echo '${JSON.stringify({ status: { token: 'a', expirationTimestamp } })}'`,
    );
    const access = await resolveAccess({ kubeconfig: writeKubeconfig('https://127.0.0.1:1', user) }, {});
    await access.credentials();
    await access.credentials();
    expect(readFileSync(join(scope.dir, 'runs'), 'utf8')).toHaveLength(runs);
  },
);

test.each([
  ['exit 3', 'ended with 3'],
  ['while :; do printf %100000s; done', 'printed over'],
  [`echo '{"status": {}}'`, 'printed no ExecCredential'],
])('a plugin that does `%s` fails the call', async (script, cause) => {
  const get = await getterFor((await echoingServer()).url, shell(script));
  await expect(get()).rejects.toThrow(cause);
});

test('a plugin that hangs neither holds up an exit nor outlives it', async () => {
  const kubeconfig = writeKubeconfig(
    'https://127.0.0.1:1',
    shell('echo $$ > new; mv new pid; exec sleep 90'),
  );
  const pidFile = join(scope.dir, 'pid');
  const program = `
    import { existsSync } from 'node:fs';
    import { resolveAccess } from './dist/kube/access.js';
    (await resolveAccess({ kubeconfig: process.argv[1] })).credentials();
    const wait = setInterval(() => existsSync(process.argv[2]) && clearInterval(wait), 10);`;
  const command = [process.execPath, '--input-type=module', '-e', program, kubeconfig, pidFile];
  expect(await run(command, { timeoutMs: 30_000 })).toMatchObject({ code: 0, stderr: '' });
  await expect.poll(() => isRunning(Number(readFileSync(pidFile, 'utf8')))).toBe(false);
});

test.each(['tokenFile', 'token-file'])('a rotated %s is read again', async (field) => {
  writeFileSync(join(scope.dir, 'token'), 'old\n');
  const get = await getterFor((await echoingServer(['old'])).url, { [field]: 'token' });
  await expect(get()).rejects.toThrow('401');
  writeFileSync(join(scope.dir, 'token'), 'new\n');
  expect(await get()).toBe('new');
});
