// The programs that the benchmarks drive: wrk, nginx, and baselines on Node.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DEFAULT_HEAP_MIB, nodeOptionsFor } from '../../cli/inject/rules/sidecar.js';
import { reservePort } from '../../dev/ports.js';
import { launchControlPlane, succeeds } from '../cluster/launch.js';
import { builtPrograms, CONTROL_PLANE } from '../cluster/programs.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { probeTcp } from '../../runtime/probes.js';
import { startEmbedded } from '../support/embedded.js';
import { statusOf, until } from '../support/http.js';
import { Nginx, PASS_GRPC } from '../support/nginx.js';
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

/** The pods `a` and `b` share the shards, and one app. */
export async function startTwoPods(scope, app, spec = {}, options = {}) {
  const set = await newSet(scope, await startEmbedded(scope));
  await set.create({ shards: 256, ...spec });
  const flags = [`--app-port=${app.port}`];
  const [a, b] = await Promise.all([
    set.addPod('a', { flags, ...options }),
    set.addPod('b', { flags, ...options }),
    set.startOperator(),
  ]);
  await set.converged();
  return { set, a, b };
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
export function startNginx(scope, upstream, { isGrpc = false } = {}) {
  const proxied = isGrpc
    ? PASS_GRPC
    : 'proxy_pass http://next; proxy_http_version 1.1; proxy_set_header Connection "";';
  const location = upstream ? proxied : `return 200 '{"ok":true}';`;
  return new Nginx(scope, { location, isHttp2: isGrpc }).start(upstream && [upstream.port]);
}

/** `lua` is a script for wrk. */
export function wrkCommand(scope, url, { seconds, lua, connections = 64 }) {
  const script = join(scope.dir, 'wrk.lua');
  if (lua) writeFileSync(script, lua);
  return [
    'wrk',
    '-t1',
    `-c${connections}`,
    `-d${seconds}s`,
    '--timeout=10s',
    ...(lua ? ['-s', script] : []),
    url,
  ];
}

export function readWrk({ stdout, stderr }) {
  const [, rate] = /Requests\/sec: +([\d.]+)/.exec(stdout) ?? [];
  if (!rate) throw new Error(`wrk failed:\n${stdout}${stderr}`);
  const sumAfter = (label) =>
    (new RegExp(`${label}:(.*)`).exec(stdout)?.[1].match(/\d+/g) ?? []).reduce(
      (sum, n) => sum + Number(n),
      0,
    );
  return {
    rate: Number(rate),
    calls: Number(/(\d+) requests in/.exec(stdout)[1]),
    errorResponses: sumAfter('3xx responses'),
    socketErrors: sumAfter('Socket errors'),
  };
}

/** Any failed call is an error. */
async function runWrk(scope, url, { seconds = 2, ...load } = {}) {
  const output = await run(wrkCommand(scope, url, { seconds, ...load }), {
    timeoutMs: (seconds + 30) * 1000,
  });
  const result = readWrk(output);
  if (result.errorResponses + result.socketErrors > 0)
    throw new Error(`wrk failed on ${url}:\n${output.stdout}`);
  return result;
}

/** Calls a second. */
export const wrk = async (scope, url, load) => (await runWrk(scope, url, load)).rate;
/** How many calls were made. */
export const wrkCalls = async (scope, url, load) => (await runWrk(scope, url, load)).calls;

const statusMiB = ({ child }, field) =>
  Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024;
export const rssMiB = (proc) => statusMiB(proc, 'VmRSS');
export const peakRssMiB = (proc) => statusMiB(proc, 'VmHWM');

/** User and system time of the live threads. The scheduler counts nanoseconds, where `stat` has only hundredths. */
export function cpuSeconds({ child }) {
  const threads = `/proc/${child.pid}/task`;
  const nanosOf = (id) => Number.parseInt(readFileSync(join(threads, id, 'schedstat'), 'utf8'));
  return readdirSync(threads).reduce((sum, id) => sum + nanosOf(id), 0) / 1e9;
}
