import { afterAll, expect, test } from 'vitest';
import { serveHttp } from '../support/fault-proxy.js';
import { call } from '../support/http.js';
import { run, Scope, SHARDSET } from '../support/processes.js';

const scope = new Scope();
afterAll(() => scope.close());

const api = await serveHttp(scope, (_request, response) => response.writeHead(403).end('not allowed'));
const sidecar = [
  'sidecar',
  '--set=s',
  '--pod-name=p',
  '--pod-uid=uid',
  '--pod-ip=127.0.0.1',
  `--api-server=${api.url}`,
  `--data-dir=${scope.dir}`,
];

test.each([
  [['sidecar'], {}, "required option '--set <name>'"],
  [[...sidecar, '--prot=1'], {}, "unknown option '--prot=1'"],
  [[...sidecar, '--port=7e3'], {}, 'whole number from 0 to 65535'],
  [sidecar, { SHARDSET_APP_PORT: 'http' }, 'SHARDSET_APP_PORT'],
  [sidecar, { SHARDSET_PROXY_ONLY: 'no' }, 'true or false'],
  [sidecar, { SHARDSET_APP_PROTOCOL: 'h3' }, 'Allowed choices are http1, h2c'],
  [[...sidecar, '--app-health-path=/h'], {}, 'needs --app-port'],
  [[...sidecar, '--data-dir=/dev/null/x'], {}, 'cannot open the fence marks'],
  [[...sidecar, `--peer-port=${api.port}`], {}, `cannot listen on 127.0.0.1:${api.port}: the port is in use`],
  [['operator', '--namespace=A_B'], {}, 'a namespace name'],
  [['operator', '--kubeconfig=/dev/null/x'], {}, 'cannot read the kubeconfig'],
  [['dev', '--shards=0'], {}, 'from 1 to 65536'],
  [['dev', '--json', `--port=${api.port}`], {}, `port ${api.port} is in use`],
  [['dev', '--json', '--port=0', '--pods=1', '--', 'no-such-program'], {}, 'cannot start no-such-program'],
])('bad invocation %# fails with a short message', async (args, env, cause) => {
  const { code, stderr } = await run([...SHARDSET, ...args], { env });
  expect(code).toBe(1);
  expect(stderr).toEqual(expect.stringContaining(cause));
  expect(stderr.trim().split('\n').length).toBeLessThanOrEqual(2);
});

test('a sidecar that the API server refuses says why it is unready, and stops cleanly', async () => {
  const env = {
    SHARDSET_PROXY_ONLY: 'false',
    SHARDSET_PEER_PORT: 'tcp://127.0.0.1:80',
    NODE_DEBUG: 'esm,module',
  };
  const proc = scope.spawn([...SHARDSET, ...sidecar, '--port=0', '--peer-port=0'], env);
  await expect.poll(() => proc.logs[0]).toMatchObject({ proxyOnly: false });
  await expect
    .poll(() => call(`http://127.0.0.1:${proc.logs[0].peerPort}/readyz`))
    .toMatchObject({ status: 503, body: { detail: expect.stringContaining('403: not allowed') } });
  expect(await proc.end('SIGTERM')).toBe(0);
  // Each of these would cost every pod many megabytes.
  expect(proc.stderr).toContain('sidecar/start.cjs');
  expect(proc.stderr).toMatch(/BuiltinModule node:v8/);
  expect(proc.stderr).not.toMatch(/BuiltinModule node:https?\b/);
  expect(proc.stderr).not.toMatch(/node_modules\/(@kubernetes|@sinclair|fastify|ajv)\b/);
});
