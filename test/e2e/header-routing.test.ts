import { once } from 'node:events';
import { json } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { rawRequest, ScriptedApp } from '../support/scripted-app.js';
import { TestSet, useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
const app = new ScriptedApp();
const keys = {};
let a, b, neighbour;

beforeAll(async () => {
  const set = await context.sharedSet();
  const other = new TestSet(context.plane, set.namespace);
  other.name = other.ref.name = 'other';
  context.scope.defer(() => other.scope.close());
  [a, b, neighbour] = await Promise.all([
    set.addPod('a', { handler: app.handlerFor('a') }),
    set.addPod('b', { handler: app.handlerFor('b') }),
    other.addPod('neighbour', { handler: app.handlerFor('neighbour'), flags: ['--other-sets=counter'] }),
    set.startOperator(),
    set.create(),
    other.create(),
  ]);
  await Promise.all([set.converged(), other.converged()]);
  for (const pod of [a, b]) {
    keys[pod.name] = await set.keyOn(pod);
    new WebSocketServer({ server: pod.server.server }).on('connection', (socket, { url, headers }) => {
      socket.send(JSON.stringify({ pod: pod.name, url, key: headers['shardset-key'] }));
      socket.on('message', (data) => socket.send(data));
    });
  }
});

/** The path and the headers are sent exactly as given. */
async function send(path, headers, base = a.url) {
  const { outgoing, response } = rawRequest(base, path, { method: 'GET', headers });
  outgoing.end();
  const message = await response;
  return { status: message.statusCode, headers: message.headers, body: await json(message) };
}

const PATHS = [
  '/',
  '/?q',
  '/items/',
  '//a/../%2Fb?x=%ff&x',
  '/v1',
  '/v1x/y',
  '/v2/route/k',
  '/x/v1/shards',
  '/metrics',
  '/readyz',
];

test.each(PATHS)("%s reaches the key's owner untouched, with no prefix", async (url) => {
  for (const [pod, key] of Object.entries(keys)) {
    const { body } = await send(url, { 'Shardset-Key': key });
    expect(body).toMatchObject({ pod, url, headers: { 'shardset-key': key } });
    expect(body.headers).not.toHaveProperty('x-forwarded-prefix');
  }
});

test.each(['a/b', '..', '100%', 'a, b', 'a+b', 'ü 🙂?#', 'a\0\r\nb', 'k'.repeat(4096)])(
  'the header names the same key as the path does (%#)',
  async (key) => {
    const encoded = encodeURIComponent(key);
    const { pod, headers } = (await send(`/v1/route/${encoded}/x`)).body;
    const { body } = await send('/x', { 'shardset-key': encoded });
    expect(body).toMatchObject({ pod, headers: { 'shardset-shard': headers['shardset-shard'] } });
    expect(decodeURIComponent(body.headers['shardset-key'])).toBe(key);
    expect((await a.check(body.headers['shardset-token'], 'machine')).status).toBe(200);
  },
);

test.each(['a', 'b'])('a WebSocket for a key of %s is routed by the header', async (pod) => {
  const socket = new WebSocket(`${a.url}/chat?room=1`, { headers: { 'Shardset-Key': keys[pod] } });
  expect(JSON.parse((await once(socket, 'message'))[0])).toEqual({
    pod,
    url: '/chat?room=1',
    key: keys[pod],
  });
  socket.send('ping');
  expect(`${(await once(socket, 'message'))[0]}`).toBe('ping');
  socket.close(4000);
  expect((await once(socket, 'close'))[0]).toBe(4000);
});

test('Shardset-Set picks the set', async () => {
  const via = async (headers) =>
    (await send('/x', { 'Shardset-Key': keys.b, ...headers }, neighbour.url)).body;
  expect(await via({})).toMatchObject({ pod: 'neighbour', url: '/x' });
  expect(await via({ 'Shardset-Set': 'counter' })).toMatchObject({ pod: 'b', url: '/x' });
  expect(await via({ 'Shardset-Set': 'unknown' })).toMatchObject({
    status: 400,
    detail: expect.stringContaining('--other-sets'),
  });
});

test('a call with an Idempotency-Key runs once, whether it is routed by header or by path', async () => {
  const byPath = { 'idempotency-key': 'once' };
  const headers = { ...byPath, 'shardset-key': keys.b };
  const first = await call(`${a.url}/once`, 'body', { headers });
  const replay = { status: 200, headers: { 'shardset-replayed': 'true' }, body: first.body };
  expect(await call(`${b.url}/once`, 'body', { headers })).toMatchObject(replay);
  expect(await call(`${a.url}/v1/route/${keys.b}/once`, 'body', { headers: byPath })).toMatchObject(replay);
  expect((await call(`${a.url}/once`, 'other', { headers })).status).toBe(422);
  expect(app.callsTo('/once')).toHaveLength(1);
});

test.each([
  ['a key', () => keys.b],
  ['a bad key', () => '%ff'],
])('under /v1/, %s in the header is ignored', async (_, key) => {
  const headers = { 'Shardset-Key': key() };
  expect((await send(`/v1/route/${keys.a}/x`, headers)).body).toMatchObject({
    pod: 'a',
    url: '/x',
    headers: { 'shardset-key': keys.a },
  });
  const before = app.calls.length;
  const locate = `/v1/locate?key=${keys.a}`;
  expect(await send(locate, headers)).toMatchObject({
    status: 200,
    body: { shard: (await send(locate)).body.shard },
  });
  expect((await send('/v1/unknown', headers)).status).toBe(404);
  expect(app.calls).toHaveLength(before);
});

test.each([
  ['empty', '', 400, /empty/],
  ['repeated', ['one', 'two'], 400, /more than on|repeated|twice|only on/],
  ['repeated with one value', ['one', 'one'], 400, /more than on|repeated|twice|only on/],
  ['not UTF-8', '%ff', 400, /percent-encoded/],
  ['half an escape', '100%', 400, /percent-encoded/],
  ['not encoded', 'caf\xe9', 400, /percent-encoded/],
  ['too long', 'k'.repeat(4097), 413, /longer/],
])('a key that is %s is refused with its cause, and reaches no app', async (_, key, status, cause) => {
  const before = app.calls.length;
  expect(await send('/x', { 'Shardset-Key': key })).toMatchObject({
    status,
    body: { detail: expect.stringMatching(cause) },
  });
  expect(app.calls).toHaveLength(before);
});

test('without the header, a path outside /v1/ is not found', async () => {
  const before = app.calls.length;
  for (const headers of [{}, { 'Shardset-Set': 'counter' }])
    expect((await send('/items', headers)).status).toBe(404);
  expect(app.calls).toHaveLength(before);
});

test('the peer port does not route by the header', async () => {
  const before = app.calls.length;
  expect((await send('/items', { 'Shardset-Key': keys.a }, a.peerUrl)).status).toBe(404);
  expect(app.calls).toHaveLength(before);
});
