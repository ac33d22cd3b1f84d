// Ids that the app issues, behind real doors.
import { randomBytes, randomUUID } from 'node:crypto';
import { join } from 'node:path';
import express from 'express';
import session from 'express-session';
import { describe, expect, test } from 'vitest';
import { ShardSetClient } from '../../client/index.js';
import { unwrapId } from '../../core/ingress/envelope.js';
import { shardOf } from '../../core/keys/hash.js';
import { parseRanges } from '../../core/resource/ranges.js';
import { DoorApp } from '../support/door-app.js';
import {
  gauge,
  openEvents,
  openHttp2,
  openWebSocket,
  send,
  sendHttp2,
  SERVICE_RESTART,
} from '../support/door.js';
import { call, until } from '../support/http.js';
import { drain, PATIENT, undrain, useManySets } from '../support/many-sets.js';
import { connectMcp } from '../support/mcp/client.js';
import { sha256 } from '../support/scripted-app.js';
import { StateApp } from '../support/state-app.js';

const SHARDS = 8;
const BY_HEADER = { keyFrom: [{ header: 'X-Session', issuedByApp: true }] };
const MCP_SERVER = [process.execPath, join(import.meta.dirname, '../support/mcp/server.js')];

const context = useManySets();
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const heldBy = async (pod) => (await pod.heldShards()).map(({ shard }) => shard);

async function newSet(testContext, spec) {
  const set = await context.setFor(testContext);
  await set.create({ shards: SHARDS, ingress: BY_HEADER, ...PATIENT, ...spec });
  return set;
}

/** Waits until a third pod has its two shards, or their moves are postponed. */
function untilScaledUp(set, pod) {
  return until('the moves to be made or postponed', async () => {
    const postponed = parseRanges((await set.status()).postponed ?? '', SHARDS);
    return postponed.length + (await heldBy(pod)).length >= 2;
  });
}

/** Gives each call the next of the pods' doors. */
function inTurn(pods) {
  let turn = 0;
  return () => pods[turn++ % pods.length];
}

/** Starts a drain, and waits until the pod's sidecar acts on it. */
async function beginDrain(pod) {
  const drained = drain(pod);
  drained.catch(() => undefined);
  await until('the drain to begin', async () => (await call(`${pod.url}/v1/keys`, '')).status !== 200);
  return { drained };
}

/** For a DoorApp: /login issues an id, and /dead knows of none. */
function issueIds(request, response) {
  if (request.url === '/login') response.setHeader('X-Session', randomUUID());
  if (request.url === '/dead') response.writeHead(404).end();
  return response.writableEnded;
}

async function startDoors(testContext, names, spec) {
  const [set, app] = [await newSet(testContext, spec), new DoorApp()];
  const pods = await Promise.all(names.map((name) => app.addPod(set, name, { intercept: issueIds })));
  await set.converged();
  return { set, app, pods };
}

/** `headers` are those of the session's later requests, and `seen` those that the app got. */
async function login(pod, options) {
  const { outcome, headers, body } = await send(pod, '/login', {}, options);
  expect(outcome).toBe('200');
  return { headers: { 'x-session': headers['x-session'] }, pod: body.pod, seen: body.headers, body };
}

describe('the door', () => {
  test('brings an id back to the key and pod that issued it, through any door', async (testContext) => {
    const { set, app, pods } = await startDoors(testContext, ['a', 'b']);
    const doors = [...pods, await set.addProxy('proxy')];
    for (const door of doors) {
      const { headers, pod, seen } = await login(door);
      const { key, id } = unwrapId(headers['x-session']);
      expect(seen).toMatchObject({
        'shardset-key': key,
        'shardset-shard': `${shardOf(key, SHARDS, 'murmur2')}`,
      });
      expect(pod).toMatch(door.name === 'proxy' ? /^[ab]$/ : door.name);
      for (const other of doors) {
        const expected = { pod, headers: { 'x-session': id, 'shardset-key': key } };
        expect((await send(other, '/', headers)).body).toMatchObject(expected);
        expect((await sendHttp2(openHttp2(set.scope, other), '/', headers)).body).toMatchObject(expected);
        // The app rotates the id.
        const rotated = unwrapId((await send(other, '/login', headers)).headers['x-session']);
        expect(rotated).toEqual({ key, id: expect.not.stringContaining(id) });
      }
    }
    expect(app.calls.some(({ request }) => 'shardset-session-step' in request.headers)).toBe(false);

    expect((await send(doors[0], '/', { 'x-session': 'ss1.!.x' })).body.headers).toMatchObject({
      'x-session': 'ss1.!.x',
      'shardset-key': 'ss1.!.x',
    });

    expect((await openWebSocket(set.scope, doors[0].ingressUrl, { 'x-session': 'plain' })).outcome).toBe(
      '101',
    );
    expect(await gauge(doors[0], 'ingress_upgrades_without_key_total')).toBe(0);
    expect((await openWebSocket(set.scope, doors[0].ingressUrl, {})).outcome).toBe('101');
    expect(await gauge(doors[0], 'ingress_upgrades_without_key_total')).toBe(1);
    await until('the warning', () => doors[0].sidecar.logs.some(({ msg }) => /opened with no key/.test(msg)));
  });

  test('begins no session on a pod that is leaving or whose app is down, whatever the body', async (testContext) => {
    const { set, pods } = await startDoors(testContext, ['a', 'b']);
    const [a, b] = pods;
    const proxy = await set.addProxy('proxy');
    const old = await times(16, () => login(a));
    // With no operator to write the status, only the owner knows that it is leaving.
    const { operator } = context;
    operator.signal('SIGSTOP');
    testContext.onTestFinished(() => operator.signal('SIGCONT'));
    await beginDrain(a);
    const body = randomBytes(1024 * 1024);
    for (const door of [a, ...Array(8).fill(proxy)]) {
      const first = await login(door, { method: 'POST', body });
      // This one has no declared length.
      const streamed = await sendHttp2(openHttp2(set.scope, door), '/login', {}, body);
      expect(unwrapId(streamed.headers['x-session'])?.key).toBe(streamed.body.headers['shardset-key']);
      for (const each of [first, streamed])
        expect(each.body).toMatchObject({ pod: 'b', sha256: sha256(body) });
    }
    for (const { headers } of old) expect((await send(proxy, '/', headers)).body.pod).toBe('a');

    // Nobody can take this one, until the drain is withdrawn.
    b.stopApp();
    const waiting = login(b);
    await until('the request to wait', async () => (await gauge(b, 'buffered_calls')) === 1);
    await undrain(a);
    operator.signal('SIGCONT');
    expect((await waiting).pod).toBe('a');
  });
});

describe('without transfer', () => {
  test('only a session in use keeps its shard, and an open stream is use', async (testContext) => {
    const { set, app, pods } = await startDoors(testContext, ['a', 'b'], { sessions: { idleSeconds: 1 } });
    const [a, b] = pods;
    const { headers, seen } = await login(a);
    const { reader } = await openEvents(set.scope, b, headers);
    await until('the idle time to pass', async () => (await gauge(a, 'holds')) === 0);
    expect((await send(a, '/asset.css')).outcome).toBe('200');
    expect((await send(a, '/dead', headers)).outcome).toBe('404');
    expect(await gauge(a, 'holds')).toBe(0);

    await beginDrain(a);
    await until('the idle shards to move', async () => (await heldBy(b)).length === SHARDS - 1);
    expect(await heldBy(a)).toEqual([Number(seen['shardset-shard'])]);
    const [stream] = app.callsTo('/events');
    expect(stream.closed).toBe(false);

    // The idle time runs from the stream's end.
    await set.editEverywhere({ sessions: { idleSeconds: 300 } });
    stream.response.end();
    await reader.ended;
    expect(await gauge(a, 'holds')).toBe(1);
    expect((await send(b, '/', headers)).body.pod).toBe('a');
  });

  test("a session ends at a leaving pod's deadline, in an ordered set too", async (testContext) => {
    const spec = { routing: { ordered: true }, handoff: { timeoutSeconds: 2 } };
    const { set, pods } = await startDoors(testContext, ['a', 'b'], spec);
    const [a, b] = pods;
    const { headers } = await login(a);
    const { closed } = await openWebSocket(set.scope, b.ingressUrl, headers);
    expect((await send(b, '/', headers)).body.pod).toBe('a');
    expect((await drain(a)).body).toEqual({ drained: true });
    expect(await closed).toBe(SERVICE_RESTART);
    await until('the warning', () => a.sidecar.logs.some(({ msg }) => /a session was cut/.test(msg)));
    expect((await send(a, '/', headers)).body.pod).toBe('b');
  });

  test('the official MCP packages: all connect, none is lost to scaling up, and a confirmation passes a drain', async (testContext) => {
    const set = await newSet(testContext, {
      ingress: { keyFrom: [{ header: 'Mcp-Session-Id', issuedByApp: true }] },
      sessions: { idleSeconds: 2 },
    });
    const add = (name) => set.addPod(name, { command: MCP_SERVER });
    const pods = await Promise.all(['a', 'b'].map(add));
    await set.converged();
    const nextDoor = inTurn(pods);
    const connect = async () => {
      const mcp = await connectMcp(() => nextDoor().ingressUrl);
      set.scope.defer(() => mcp.close());
      return { ...mcp, pod: (await mcp.count()).pod };
    };
    const sessions = await times(30, connect);
    expect(new Set(sessions.map(({ pod }) => pod))).toEqual(new Set(['a', 'b']));

    pods.push(await add('c'));
    await untilScaledUp(set, pods[2]);
    for (const { count, pod } of sessions) expect(await count()).toEqual({ pod, count: 2 });

    const [a] = pods;
    let drained;
    const answer = await sessions
      .find(({ pod }) => pod === 'a')
      .confirm(async () => {
        ({ drained } = await beginDrain(a));
        for (const { pod } of await times(6, connect)) expect(pod).not.toBe('a');
      });
    expect(answer).toEqual({ pod: 'a', action: 'accept' });
    await Promise.all(sessions.map(({ close }) => close()));
    expect((await drained).body).toEqual({ drained: true });
  });

  test('express-session: no login is lost, at any door or to scaling up', async (testContext) => {
    const set = await newSet(testContext, {
      ingress: { keyFrom: [{ cookie: 'connect.sid', issuedByApp: true }] },
    });
    const add = (name) => {
      const handler = express()
        .use(session({ secret: 'test', resave: false, saveUninitialized: false, rolling: true }))
        .get('/form', (request, response) => response.json((request.session.hasForm = true)))
        .get('/login/:user', (request, response) =>
          request.session.regenerate(() => response.json((request.session.user = request.params.user))),
        )
        .get('/me', (request, response) => response.json(request.session.user ?? 'nobody'))
        .get('/logout', (request, response) =>
          request.session.destroy(() => response.clearCookie('connect.sid').json('bye')),
        );
      return set.addPod(name, { handler });
    };
    const pods = await Promise.all(['a', 'b'].map(add));
    await set.converged();
    const browsers = await times(60, async (index) => {
      let cookie;
      const visit = async (door, path) => {
        const { headers, body } = await send(door, path, cookie ? { cookie: `theme=dark; ${cookie}` } : {});
        cookie = headers['set-cookie']?.[0].split(';')[0] ?? cookie;
        return { body, cookie };
      };
      await visit(pods[index % 2], '/form');
      await visit(pods[0], `/login/user${index}`);
      return visit;
    });

    pods.push(await add('c'));
    await untilScaledUp(set, pods[2]);
    for (const [index, visit] of browsers.entries())
      for (const door of pods) expect((await visit(door, '/me')).body).toBe(`user${index}`);
    expect((await browsers[0](pods[2], '/logout')).cookie).toBe('connect.sid=');
  });
});

test('with transfer, a session holds nothing up, and moves with its shard', async (testContext) => {
  const set = await newSet(testContext, { hash: 'explicit', handoff: { timeoutSeconds: 300, transfer: {} } });
  const app = new StateApp();
  app.faults.call = ({ request, response }) =>
    issueIds(request, response.setHeader('content-type', 'text/json'));
  const [a, b] = await Promise.all(
    ['a', 'b'].map((name) => set.addPod(name, { handler: app.handlerFor(name) })),
  );
  await set.converged();
  const sessions = await times(8, () => login(a));
  expect(sessions.map(({ body }) => body)).toEqual(Array(8).fill({ pod: 'a', count: 1 }));
  expect((await drain(a)).body).toEqual({ drained: true });
  for (const { headers } of sessions)
    expect((await send(b, '/', headers)).body).toEqual({ pod: 'b', count: 2 });
});

test('POST /v1/keys gives keys of this pod, until it leaves', async (testContext) => {
  const { set, pods } = await startDoors(testContext, ['a', 'b'], { ingress: undefined });
  const [a] = pods;
  const client = new ShardSetClient({ url: a.url });
  set.scope.defer(() => client.close());
  const keys = await times(20, () => client.newKey());
  expect(new Set(keys.map(({ key }) => key)).size).toBe(20);
  for (const { key, shard } of keys) expect(await client.locate(key)).toMatchObject({ shard, local: true });

  await drain(a);
  await expect(client.newKey()).rejects.toMatchObject({
    code: 'not_owner',
    message: expect.stringContaining('this pod is leaving'),
  });
  const { body } = await call(`${(await set.addProxy('proxy')).url}/v1/keys`, '');
  expect(body).toMatchObject({ code: 'not_owner', detail: 'this pod keeps no shard' });
});
