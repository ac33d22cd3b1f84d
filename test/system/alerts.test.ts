import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { startEmbedded } from '../support/embedded.js';
import { metric, statusOf, until } from '../support/http.js';
import { ROOT } from '../support/processes.js';
import { rawRequest, ScriptedApp } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
const { rules } = parse(readFileSync(join(ROOT, 'helm/files/alerts.yaml'), 'utf8')).groups[0];
const { expr } = rules.find(({ alert }) => alert === 'ShardSetDoorRequestsFailing');
const ALARMING = /result=~"(.+?)"/.exec(expr)[1].split('|');
const app = new ScriptedApp();
let set, door, paths;

beforeAll(async () => {
  set = await context.sharedSet();
  const addPod = (name) =>
    set.addPod(name, { handler: app.handlerFor(name), app: 'attached', flags: ['--buffer-seconds=1'] });
  const [near, far] = await Promise.all([addPod('near'), addPod('far'), set.startOperator()]);
  door = near;
  await set.create({ shards: 2, ingress: { keyFrom: [{ query: 'room' }] } });
  await set.converged();
  paths = ['/', `/?room=${await set.keyOn(near)}`, `/?room=${await set.keyOn(far)}`];
  await until('the door', async () => (await statusOf(door.ingressUrl)) === 200);
});

const overHttp1 = (options) => async (path) => {
  const { outgoing, response } = rawRequest(door.ingressUrl, path, options);
  outgoing.end();
  (await response).resume();
};

async function overGrpc(path) {
  const session = connect(door.ingressUrl);
  set.scope.defer(() => session.destroy());
  const stream = session.request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc' });
  await once(stream.end(Buffer.alloc(5)).resume(), 'close');
}

async function halfABody(path) {
  const arrived = app.callsTo(path).length;
  const { outgoing } = rawRequest(door.ingressUrl, path, { headers: { 'transfer-encoding': 'chunked' } });
  outgoing.write(Buffer.alloc(2 ** 21));
  await app.arrival(path, arrived + 1);
  outgoing.destroy();
}

test.for([
  ['two keys', (path) => overHttp1()(`${path}${path.includes('?') ? '&' : '?'}room=a&room=b`)],
  ["ShardSet's own headers", overHttp1({ headers: { 'shardset-session': 'x', 'shardset-token': 'x' } })],
  ['a WebSocket', overHttp1({ method: 'GET', headers: { connection: 'upgrade', upgrade: 'websocket' } })],
  ['half a body', halfABody],
  ['gRPC', overGrpc],
])("a stranger who sends %s to a healthy HTTP/1.1 app adds nothing to the door's alert", async ([, send]) => {
  const count = (labels) => metric(door.peerUrl, `shardset_sidecar_ingress_requests_total{${labels}}`);
  const alarming = () =>
    Promise.all(ALARMING.map(async (result) => [result, (await count(`result="${result}"`)) ?? 0]));
  const [before, total] = [await alarming(), await count('')];
  for (const path of paths) await send(path);
  await expect.poll(() => count('')).toBe(total + paths.length);
  expect(await alarming()).toEqual(before);
});
