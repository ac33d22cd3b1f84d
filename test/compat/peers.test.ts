import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { call, until } from '../support/http.js';
import { drain, keysOn, PATIENT, undrain, useManySets } from '../support/many-sets.js';
import { rawRequest, ScriptedApp, sha256 } from '../support/scripted-app.js';
import { downloadThroughTermination, holdCall, newHoldPath } from '../support/streams.js';
import { TODAY } from './builds.js';
import { describeBesideEachRelease } from './live.js';

const context = useManySets();

/** Both are members, so that a drain moves shards from one build to the other. */
async function startPair(set, senderBuild, ownerBuild) {
  const app = new ScriptedApp();
  const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
  const [sender, owner] = await Promise.all([add('sender', senderBuild), add('owner', ownerBuild)]);
  await set.create({ shards: 4, ...PATIENT });
  await set.converged();
  const [key] = await keysOn(owner, 1);
  return { set, app, sender, owner, key };
}

function callsBetween(senderBuild, ownerBuild) {
  let set, app, sender, owner, key;
  const route = (path, body, options) => call(`${sender.url}/v1/route/${key}${path}`, body, options);

  beforeAll(async () => {
    ({ set, app, sender, owner, key } = await startPair(await context.sharedSet(), senderBuild, ownerBuild));
    new WebSocketServer({ server: owner.server.server }).on('connection', (socket) =>
      socket.on('message', (data) => socket.send(data)),
    );
  });

  test.each([0, 1, 65_536, 65_537, 5_000_000])('a body of %d bytes passes both ways', async (length) => {
    const [bytes, path] = [randomBytes(length), newHoldPath()];
    const { outgoing, response } = rawRequest(sender.url, `/v1/route/${key}${path}`);
    outgoing.end(bytes);
    const served = await app.arrival(path);
    expect(served.pod).toBe('owner');
    expect(served.request.headers['shardset-key']).toEqual(key);
    served.response.end(await buffer(served.request));
    expect(sha256(await buffer(await response))).toBe(sha256(bytes));
  });

  test('a call streams both ways at once, and its answer keeps its status, headers and trailers', async () => {
    const path = newHoldPath();
    const { outgoing, response } = rawRequest(sender.url, `/v1/route/${key}${path}`);
    outgoing.write('ping');
    const served = await app.arrival(path);
    expect(`${await once(served.request, 'data')}`).toBe('ping');
    served.response.writeHead(201, { 'set-cookie': ['a=1', 'b=2'] }).write('pong');
    const message = await response;
    expect(message).toMatchObject({ statusCode: 201, headers: { 'set-cookie': ['a=1', 'b=2'] } });
    expect(`${await once(message, 'data')}`).toBe('pong');
    outgoing.end();
    await once(served.request, 'end');
    served.response.addTrailers({ 'x-sum': '7' });
    served.response.end();
    await once(message, 'end');
    expect(message.trailers).toEqual({ 'x-sum': '7' });
  });

  test('a caller that hangs up cancels its call', async () => {
    const { outgoing, served } = await holdCall(app, sender, key);
    outgoing.destroy();
    await expect.poll(() => served.closed).toBe(true);
  });

  test('a WebSocket carries messages and its close code', async () => {
    const [socket, bytes] = [new WebSocket(`${sender.url}/v1/route/${key}/`), randomBytes(500_000)];
    await once(socket, 'open');
    socket.send(bytes);
    expect(sha256((await once(socket, 'message'))[0])).toBe(sha256(bytes));
    socket.close(4000);
    expect((await once(socket, 'close'))[0]).toBe(4000);
  });

  test.each([10, 500_000])('an idempotent call of %d bytes runs once, from either pod', async (length) => {
    const [bytes, path] = [randomBytes(length), `/once/${length}`];
    const options = { headers: { 'idempotency-key': path } };
    const { body } = await route(path, bytes, options);
    expect(body).toMatchObject({ pod: 'owner', sha256: sha256(bytes) });
    for (const pod of [sender, owner]) {
      expect(await call(`${pod.url}/v1/route/${key}${path}`, bytes, options)).toMatchObject({
        headers: { 'shardset-replayed': 'true' },
        body,
      });
    }
    expect((await route(path, 'other', options)).body.code).toBe('idempotency_mismatch');
    expect(app.callsTo(path)).toHaveLength(1);
  });

  test.each(['guarded', 'route'])(
    'a guarded call by /v1/%s passes with a current token only',
    async (kind) => {
      const [{ shard }] = await sender.heldShards();
      const [older, newer] = [await sender.token(shard), await sender.token(shard)];
      const url = `${sender.url}/v1/${kind}/${kind === 'route' ? key : new URL(owner.peerUrl).host}/`;
      const send = (token) =>
        call(url, 'x', { headers: { 'shardset-machine': kind, 'shardset-token': token } });
      expect((await send(newer)).body).toMatchObject({
        pod: 'owner',
        headers: { 'shardset-machine': kind, 'shardset-admitted-token': newer },
      });
      expect((await send(older)).status).toBe(412);
    },
  );

  test('a broadcast reaches both', async () => {
    const { answers } = (await call(`${sender.url}/v1/broadcast/`, 'x')).body;
    expect(answers.map(({ pod, status }) => `${pod} ${status}`).sort()).toEqual(['owner 200', 'sender 200']);
  });

  test('under load, a drain, a return and a termination fail no call and repeat none', async () => {
    const answers = [];
    let isDone = false;
    const caller = async (bytes, index) => {
      for (let count = 0; !isDone; count++) {
        const headers = index % 2 === 0 ? {} : { 'idempotency-key': `${index} ${count}` };
        const answer = await call(`${sender.url}/v1/route/key${count % 32}/load`, bytes, { headers }).catch(
          (error) => ({ body: error.message }),
        );
        answers.push(answer.body.sha256 === sha256(bytes) ? answer.body.pod : JSON.stringify(answer.body));
      }
    };
    const callers = [0, 0, 100, 100, 100_000, 100_000].map((length, index) =>
      caller(randomBytes(length), index),
    );
    const answeredBy = (pod) => {
      const from = answers.length;
      return until(`answers of ${pod}`, () => answers.slice(from).filter((by) => by === pod).length >= 50);
    };
    try {
      await answeredBy('owner');
      expect((await drain(owner)).body).toEqual({ drained: true });
      await answeredBy('sender');
      await undrain(owner);
      await set.converged();
      await answeredBy('owner');
      expect(await owner.terminate()).toEqual({ drained: true, code: 0 });
      await answeredBy('sender');
    } finally {
      isDone = true;
      await Promise.all(callers);
    }
    expect([...new Set(answers)].sort()).toEqual(['owner', 'sender']);
    expect(app.callsTo('/load')).toHaveLength(answers.length);
  });
}

describeBesideEachRelease("from a sidecar of $name to today's", (release) => callsBetween(release, TODAY));
describeBesideEachRelease("from today's sidecar to one of $name", (release) => callsBetween(TODAY, release));

describeBesideEachRelease('when a pod of $name is terminated', (release) => {
  test.concurrent.for(['is slow', 'pauses'])(
    "a download by way of today's sidecar arrives whole, though its reader %s",
    async (reader, task) => {
      const pair = await startPair(await context.setFor(task), TODAY, release);
      const { sent, received } = await downloadThroughTermination({
        ...pair,
        from: pair.sender,
        pauses: reader === 'pauses',
      });
      task.expect(received).toEqual(sent);
    },
  );
});
