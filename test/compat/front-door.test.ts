import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:http2';
import { json } from 'node:stream/consumers';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { Channel } from '../support/grpc.js';
import { call, statusOf, until } from '../support/http.js';
import { drain, keysOn, PATIENT, undrain, useManySets } from '../support/many-sets.js';
import { rawRequest, ScriptedApp, sha256 } from '../support/scripted-app.js';
import { newHoldPath } from '../support/streams.js';
import { FIRST_RELEASE, RELEASES_SINCE_0_2, TODAY } from './builds.js';
import { beside, describeBesideEachRelease } from './live.js';

const context = useManySets();

function requestsThrough(doorBuild, ownerBuild) {
  const app = new ScriptedApp();
  let set, door, proxy, owner, sockets, key, keyed;
  const enter = (path, body, headers) =>
    call(door.ingressUrl + path, body, { headers: { ...keyed, ...headers } });

  beforeAll(async () => {
    set = await context.sharedSet();
    const ingress = { keyFrom: [{ path: '/rooms/{key}' }, { header: 'X-Key' }] };
    await set.create({ shards: 4, ...PATIENT, sessions: {}, ingress });
    [door, owner, proxy] = await Promise.all([
      set.addPod('door', { handler: app.handlerFor('door'), shardset: doorBuild.shardset }),
      set.addPod('owner', { handler: app.handlerFor('owner'), shardset: ownerBuild.shardset }),
      set.addProxy('proxy', { shardset: doorBuild.shardset }),
    ]);
    await set.converged();
    [key] = await keysOn(owner, 1);
    keyed = { 'x-key': key };
    await until(
      'the door to route',
      async () => (await statusOf(`${proxy.ingressUrl}/rooms/${key}`)) === 200,
    );
    sockets = new WebSocketServer({ server: owner.server.server });
  });

  test("the app gets the method, URL and Host unchanged, with the key and the caller's address", async () => {
    const url = `/rooms/${key}/a%2Fb//c+d;e?x=%20&x=zo%C3%AB&`;
    const headers = { host: 'Rooms.example.com:8443', 'x-forwarded-for': '192.0.2.1' };
    const { outgoing, response } = rawRequest(door.ingressUrl, url, { method: 'PATCH', headers });
    outgoing.end('text');
    const seen = await json(await response);
    const { shard } = (await call(`${door.url}/v1/locate?key=${key}`)).body;
    expect(seen).toMatchObject({ pod: 'owner', method: 'PATCH', url, sha256: sha256('text') });
    expect(seen.headers).toMatchObject({
      host: headers.host,
      'x-forwarded-for': '192.0.2.1, 127.0.0.1',
      'shardset-key': key,
      'shardset-shard': `${shard}`,
    });
    expect((await owner.check(seen.headers['shardset-token'], 'machine')).status).toBe(200);
  });

  test('a request over HTTP/2 arrives with its authority as Host', async () => {
    const session = connect(door.ingressUrl);
    onTestFinished(() => session.destroy());
    const url = `/rooms/${key}?a=b`;
    expect(await json(session.request({ ':path': url, ':authority': 'rooms.example.com' }))).toMatchObject({
      pod: 'owner',
      url,
      headers: { host: 'rooms.example.com', 'x-forwarded-for': '127.0.0.1' },
    });
  });

  test("the caller's Shardset- headers are dropped, and the app gets those of a plain routed call", async () => {
    const names = ['Key', 'Shard', 'Token', 'Set', 'Session', 'Machine', 'Epoch', 'Pod-Uid'];
    const forged = [...names.map((name) => `Shardset-${name}`), 'Shardset_Key', 'Shardset.Key'];
    const entered = await enter('/', '', Object.fromEntries(forged.map((name) => [name, 'forged'])));
    const routed = await call(`${door.url}/v1/route/${key}/`, '');
    const ours = ({ body }) => Object.keys(body.headers).filter((name) => name.startsWith('shardset'));
    expect(Object.values(entered.body.headers)).not.toContain('forged');
    const added = ownerBuild === FIRST_RELEASE ? [] : ['shardset-ingress'];
    expect(ours(entered).sort()).toEqual([...ours(routed), ...added].sort());
  });

  test('a large body passes whole', async () => {
    const bytes = randomBytes(3_000_000);
    expect((await enter('/', bytes)).body).toMatchObject({ pod: 'owner', sha256: sha256(bytes) });
  });

  test('a WebSocket keeps its URL and Host, and carries messages', async () => {
    const [url, host] = [`/rooms/${key}?a=b`, 'rooms.example.com'];
    const socket = new WebSocket(door.ingressUrl + url, { headers: { host } });
    onTestFinished(() => socket.terminate());
    const [[served, request]] = await Promise.all([once(sockets, 'connection'), once(socket, 'open')]);
    expect(request).toMatchObject({ url, headers: { host, 'x-forwarded-for': '127.0.0.1' } });
    socket.send('hello');
    expect(`${(await once(served, 'message'))[0]}`).toBe('hello');
  });

  if (ownerBuild === FIRST_RELEASE) {
    test('the released sidecar has no door of its own', async () => {
      await expect(call(owner.ingressUrl)).rejects.toThrow('ECONNREFUSED');
    });

    test('a request with an Idempotency-Key gets 503, and not the answer that the owner has kept', async () => {
      const headers = { 'idempotency-key': 'first' };
      expect((await call(`${door.url}/v1/route/${key}/once`, 'x', { headers })).status).toBe(200);
      const { status, body } = await enter('/once', 'x', headers);
      expect(status).toBe(503);
      expect(JSON.stringify(body)).not.toMatch(/127\.0\.0\.1|counter|0\.1\.0/);
      expect(app.callsTo('/once')).toHaveLength(1);
    });

    test('a gRPC call is refused short of the app', async () => {
      const outcome = await new Channel(set.scope, door.ingressUrl, keyed).ask('Echo', 'x');
      expect(outcome.status).toBe('UNAVAILABLE');
      expect(outcome.details).not.toMatch(/127\.0\.0\.1|counter|0\.1\.0/);
      expect(app.callsTo('/test.App/Echo')).toEqual([]);
    });

    test('the caller gets no handle of a session', async () => {
      const path = newHoldPath();
      const answer = enter(path, '');
      (await app.arrival(path)).response.writeHead(200, { 'shardset-session': 'id' }).end();
      const { status, headers } = await answer;
      expect(status).toBe(200);
      expect(headers['shardset-session']).toBeUndefined();
      // The released sidecar has opened one all the same, which would hold up a handoff until it ends.
      await set.edit({ sessions: { idleSeconds: 1 } });
      const { request } = await app.arrival('/shardset/session-end');
      expect(request.headers).toMatchObject({ 'shardset-session': 'id', 'shardset-session-end': 'idle' });
    });
  } else {
    test('a request with an Idempotency-Key reaches the app, and does not get the answer that the owner has kept', async () => {
      const headers = { 'idempotency-key': 'first' };
      expect((await call(`${door.url}/v1/route/${key}/once`, 'x', { headers })).status).toBe(200);
      const { status, body } = await enter('/once', 'x', headers);
      expect(status).toBe(200);
      expect(body.headers).toMatchObject({ ...headers, 'shardset-ingress': 'true' });
      expect(app.callsTo('/once')).toHaveLength(2);
    });

    test('a response that begins a session is refused', async () => {
      const path = newHoldPath();
      const answer = enter(path, '');
      (await app.arrival(path)).response.writeHead(200, { 'shardset-session': 'id' }).end();
      const { status, headers } = await answer;
      expect(status).toBe(502);
      expect(headers['shardset-session']).toBeUndefined();
    });
  }

  test("the owner's error gets the door's fixed detail", async () => {
    const breakOff = async (send) => {
      const path = newHoldPath();
      const answer = send(path);
      (await app.arrival(path)).response.destroy();
      return (await answer).body;
    };
    const [ownKey] = await keysOn(door, 1);
    const id = { 'x-request-id': 'same' };
    const fromOwner = await breakOff((path) => enter(path, 'x', id));
    expect(fromOwner.code).toBe('outcome_unknown');
    expect(fromOwner).toEqual(await breakOff((path) => enter(path, 'x', { ...id, 'x-key': ownKey })));
  });

  test("a key follows its shard to the door's pod and back", async () => {
    await drain(owner);
    expect((await enter('/')).body).toMatchObject({ pod: 'door', headers: { 'shardset-ingress': 'true' } });
    await undrain(owner);
    await set.converged();
    await drain(door);
    expect((await enter('/')).body.pod).toBe('owner');
  });

  if (ownerBuild === FIRST_RELEASE) {
    test('a request with no key is not sent to it, since it has no way to take one', async () => {
      await door.terminate();
      await set.converged();
      const { status, body } = await call(`${proxy.ingressUrl}/lobby?a=b`);
      expect(status).toBe(503);
      expect(body.code).toBe('unavailable');
      expect(app.callsTo('/lobby?a=b')).toEqual([]);
    });
  } else {
    test('a request with no key goes to it from a pod with no app', async () => {
      await door.terminate();
      await set.converged();
      expect((await call(`${proxy.ingressUrl}/lobby?a=b`)).body).toMatchObject({
        pod: 'owner',
        url: '/lobby?a=b',
      });
    });
  }
}

describeBesideEachRelease("from today's front door to an owner whose sidecar is $name", (release) =>
  requestsThrough(TODAY, release),
);
for (const release of RELEASES_SINCE_0_2)
  describe(`from the front door of ${release.name} to today's sidecar`, beside(release), () =>
    requestsThrough(release, TODAY),
  );
