// The programs that the benchmarks drive: wrk, nginx, and baselines on Node.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DEFAULT_HEAP_MIB, nodeOptionsFor } from '../../core/inject/sidecar.js';
import { reservePort } from '../../dev/ports.js';
import { launchControlPlane, succeeds } from '../cluster/launch.js';
import { builtPrograms, CONTROL_PLANE } from '../cluster/programs.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { probeTcp } from '../../runtime/probes.js';
import { statusOf, until } from '../support/http.js';
import { ROOT, run, SHARDSET } from '../support/processes.js';
import { TestSet } from '../support/test-set.js';

/** Node's flags in the image. */
export const SIDECAR_FLAGS = nodeOptionsFor(DEFAULT_HEAP_MIB).split(' ');

export const programPath = (name) => fileURLToPath(new URL(`programs/${name}.js`, import.meta.url));

/** A set whose sidecars run as they do in the image. */
export async function newSet(scope, plane) {
  const set = new TestSet(plane, await plane.newNamespace());
  set.command = [process.execPath, ...SIDECAR_FLAGS, SHARDSET[1]];
  scope.defer(() => set.scope.close());
  return set;
}

export async function startRealPlane(scope) {
  const plane = await launchControlPlane(
    scope,
    process.env.KUBEBUILDER_ASSETS || builtPrograms(CONTROL_PLANE),
  );
  await plane.kubectl(['apply', '-f', join(ROOT, 'crds'), '-f', join(ROOT, 'test/cluster/rbac.yaml')]);
  await until('the CRD to be served', () => succeeds(plane.client.list(SHARD_SETS, {})));
  return plane;
}

async function listening(proc, port) {
  const url = `http://127.0.0.1:${port}`;
  await until(
    () => `${url}: ${proc.stderr}`,
    async () => (await statusOf(url)) > 0,
  );
  return Object.assign(proc, { url, port });
}

export async function startProgram(scope, name, env = {}) {
  const port = await reservePort();
  return listening(scope.spawn([process.execPath, programPath(name)], { PORT: port, ...env }), port);
}

/** For a server that does not speak HTTP/1.1. */
export async function accepting(proc, port) {
  await until(
    () => `port ${port}: ${proc.stderr}`,
    async () => (await probeTcp('127.0.0.1', port)) === 'ok',
  );
  return Object.assign(proc, { url: `http://127.0.0.1:${port}`, port });
}

/** One worker. It answers by itself, or passes each call to `upstream` on kept connections, as HTTP/1.1 or gRPC. */
export async function startNginx(scope, upstream, { isGrpc = false } = {}) {
  const port = await reservePort();
  const proxied = isGrpc
    ? 'grpc_pass grpc://next;'
    : 'proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";';
  // A folder of its own, since nginx gives it to another user.
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${scope.dir}/nginx;`,
  );
  const file = join(scope.dir, `nginx-${port}.conf`);
  writeFileSync(
    file,
    `daemon off; master_process off; pid ${file}.pid; events { worker_connections 4096; }
    http {
      access_log off; keepalive_requests 100000000; ${temporary.join(' ')}
      ${upstream ? `upstream next { server 127.0.0.1:${upstream.port}; keepalive 128; keepalive_requests 100000000; }` : ''}
      server { listen 127.0.0.1:${port} ${isGrpc ? 'http2' : ''}; location / { ${upstream ? proxied : `return 200 '{"ok":true}';`} } }
    }`,
  );
  return accepting(scope.spawn(['nginx', '-e', 'stderr', '-c', file]), port);
}

/** Calls a second over 64 connections. `lua` is a script for wrk. Any failed call is an error. */
export async function wrk(scope, url, { seconds = 2, lua } = {}) {
  const script = join(scope.dir, 'wrk.lua');
  if (lua) writeFileSync(script, lua);
  const command = [
    'wrk',
    '-t1',
    '-c64',
    `-d${seconds}s`,
    '--timeout=10s',
    ...(lua ? ['-s', script] : []),
    url,
  ];
  const { stdout, stderr } = await run(command, { timeoutMs: (seconds + 30) * 1000 });
  const [, rate] = /Requests\/sec: +([\d.]+)/.exec(stdout) ?? [];
  if (!rate || /Non-2xx|Socket errors/.test(stdout))
    throw new Error(`wrk failed on ${url}:\n${stdout}${stderr}`);
  return Number(rate);
}

const statusMiB = ({ child }, field) =>
  Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024;
export const rssMiB = (proc) => statusMiB(proc, 'VmRSS');
export const peakRssMiB = (proc) => statusMiB(proc, 'VmHWM');

export function cpuSeconds({ child }) {
  const [user, system] = readFileSync(`/proc/${child.pid}/stat`, 'utf8')
    .split(') ')[1]
    .split(' ')
    .slice(11, 13);
  return (Number(user) + Number(system)) / 100;
}
