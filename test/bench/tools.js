// The programs that the benchmarks drive: wrk, nginx, and baselines on Node.
import { readFileSync, writeFileSync } from 'node:fs';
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
export async function startTwoPods(scope, app, spec = {}) {
  const set = await newSet(scope, await startEmbedded(scope));
  await set.create({ shards: 256, ...spec });
  const flags = [`--app-port=${app.port}`];
  const [a, b] = await Promise.all([
    set.addPod('a', { flags }),
    set.addPod('b', { flags }),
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

/** Load on 64 connections. `lua` is a script for wrk. */
export function wrkCommand(scope, url, { seconds, lua }) {
  const script = join(scope.dir, 'wrk.lua');
  if (lua) writeFileSync(script, lua);
  return ['wrk', '-t1', '-c64', `-d${seconds}s`, '--timeout=10s', ...(lua ? ['-s', script] : []), url];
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
    errorResponses: sumAfter('3xx responses'),
    socketErrors: sumAfter('Socket errors'),
  };
}

/** Calls a second. Any failed call is an error. */
export async function wrk(scope, url, { seconds = 2, lua } = {}) {
  const output = await run(wrkCommand(scope, url, { seconds, lua }), { timeoutMs: (seconds + 30) * 1000 });
  const { rate, errorResponses, socketErrors } = readWrk(output);
  if (errorResponses + socketErrors > 0) throw new Error(`wrk failed on ${url}:\n${output.stdout}`);
  return rate;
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
