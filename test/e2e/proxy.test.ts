import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { buffer, json, text } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { startEmbedded } from '../support/embedded.js';
import { call, metric } from '../support/http.js';
import { rawRequest, ScriptedApp, sha256 } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
const app = new ScriptedApp();
let set, owner, sender;

beforeAll(async () => {
  set = await context.sharedSet();
  [owner, sender] = await Promise.all([
    set.addPod('owner', { handler: app.handlerFor('owner') }),
    set.addProxy('sender'),
    set.startOperator(),
    set.create(),
  ]);
  await set.converged();
  const { server } = owner.server;
  // Node would otherwise send 100 Continue by itself.
  server.on('checkContinue', app.handlerFor('owner'));
  const verifyClient = ({ req }) => req.url !== '/denied';
  new WebSocketServer({ server, verifyClient }).on('connection', (socket, { headers }) => {
    socket.send(headers['shardset-key']);
    socket.on('message', (data) => socket.send(data));
  });
});

describe.each(['its own pod', 'a peer'])('a call for a key of %s', (where) => {
  const base = () => (where === 'a peer' ? sender : owner).url;
  const route = (path, body, options) => call(`${base()}/v1/route/k${path}`, body, options);
  const open = (path, options) => rawRequest(base(), `/v1/route/k${path}`, options);
  let holds = 0;
  const holdPath = () => `/hold/${where.length}/${holds++}`;

  test.each(['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS', 'PROPFIND'])(
    'keeps the method %s, the path and the query',
    async (method) => {
      const path = '/a//b/../%2Fc?x=1&x=%ff&y';
      const { outgoing, response } = open(path, { method });
      outgoing.end();
      expect(await json(await response)).toMatchObject({ method, url: path, length: 0 });
    },
  );

  test.each([
    ['', '/'],
    ['?q', '/?q'],
    ['/', '/'],
  ])('with %j after the key goes to %s', async (given, url) => {
    expect((await route(given)).body.url).toBe(url);
  });

  test.each(['a/b', '..', '.', '100%', 'ü 🙂?#', 'a\0\r\nb', 'k'.repeat(4096)])(
    'names any key (%#), with its shard and a token',
    async (key) => {
      const { outgoing, response } = rawRequest(base(), `/v1/route/${encodeURIComponent(key)}/x`);
      outgoing.end();
      const { url, headers } = await json(await response);
      const { shard } = (await call(`${owner.url}/v1/locate?key=${encodeURIComponent(key)}`)).body;
      expect(url).toBe('/x');
      expect(decodeURIComponent(headers['shardset-key'])).toEqual(key);
      expect(headers['shardset-shard']).toBe(`${shard}`);
      expect((await owner.check(headers['shardset-token'], where)).body).toMatchObject({ shard });
    },
  );

  test("keeps the caller's headers, but for the hop's own and any of ShardSet's", async () => {
    const kept = {
      traceparent: '00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01',
      authorization: 'Bearer mine',
      'x-latin': 'caf\xe9',
    };
    const forged = [
      'key',
      'shard',
      'token',
      'admitted-token',
      'broadcast',
      'peer-token',
      'epoch',
      'member',
      'nested',
    ].map((name) => [`Shardset-${name}`, 'forged']);
    const { outgoing, response } = open('/', {
      headers: {
        ...kept,
        ...Object.fromEntries(forged),
        Shardset_Key: 'forged',
        connection: 'x-hop',
        'x-hop': 'forged',
      },
    });
    outgoing.end(Buffer.from('x'));
    const { headers } = await json(await response);
    expect(headers).toMatchObject(kept);
    expect(Object.values(headers)).not.toContain('forged');
    expect(Object.keys(headers).filter((name) => name.startsWith('shardset'))).toEqual([
      'shardset-key',
      'shardset-shard',
      'shardset-chain',
      'shardset-token',
    ]);
  });

  test.each([1, 65_536, 65_537, 20_000_000])('carries a binary body of %d bytes', async (length) => {
    const bytes = randomBytes(length);
    expect((await route('/', bytes)).body).toMatchObject({
      length,
      sha256: sha256(bytes),
      headers: { 'content-length': `${length}` },
    });
  });

  test('streams both ways at once, with status, repeated headers and trailers', async () => {
    const path = holdPath();
    const { outgoing, response } = open(path);
    outgoing.write('ping');
    const served = await app.arrival(path);
    expect(`${await once(served.request, 'data')}`).toBe('ping');
    served.response
      .writeHead(418, 'Short', {
        'set-cookie': ['a=1', 'b=2'],
        'x-latin': '\xe9',
        'shardset-error': 'forged',
      })
      .write(Buffer.alloc(0));
    const message = await response;
    expect(message).toMatchObject({
      statusCode: 418,
      statusMessage: 'Short',
      headers: { 'set-cookie': ['a=1', 'b=2'], 'x-latin': '\xe9' },
    });
    expect(message.headers['shardset-error']).toBeUndefined();
    served.response.write('pong');
    expect(`${await once(message, 'data')}`).toBe('pong');
    outgoing.end();
    await once(served.request, 'end');
    served.response.addTrailers({ 'x-sum': '7' });
    served.response.end();
    await once(message, 'end');
    expect(message.trailers).toEqual({ 'x-sum': '7' });
  });

  test.each([
    ['HEAD', 200],
    ['GET', 204],
    ['GET', 304],
  ])('passes on the bodiless answer to %s, %d', async (method, status) => {
    const path = holdPath();
    const answer = route(path, undefined, { method });
    (await app.arrival(path)).response.writeHead(status, { etag: 'x' }).end();
    expect(await answer).toMatchObject({ status, headers: { etag: 'x' }, body: '' });
  });

  test('lets the app decide on Expect: 100-continue', async () => {
    const headers = { expect: '100-continue', 'content-length': 5 };
    const [refusedPath, acceptedPath] = [holdPath(), holdPath()];
    const refused = open(refusedPath, { headers });
    let invited = false;
    refused.outgoing.on('continue', () => (invited = true));
    (await app.arrival(refusedPath)).response.writeHead(413).end();
    expect((await refused.response).statusCode).toBe(413);
    expect(invited).toBe(false);

    const accepted = open(acceptedPath, { headers });
    accepted.outgoing.on('continue', () => accepted.outgoing.end('hello'));
    const served = await app.arrival(acceptedPath);
    served.response.writeContinue();
    served.response.end(await buffer(served.request));
    expect(await text(await accepted.response)).toBe('hello');
  });

  test('sends the body anyway to an app that ignores Expect', async () => {
    const { outgoing, response } = open('/', { headers: { expect: '100-continue', 'content-length': 5 } });
    outgoing.on('continue', () => outgoing.end('hello'));
    expect((await json(await response)).length).toBe(5);
  });

  test('stays a plain call when it offers h2c', async () => {
    const { outgoing, response } = open('/', {
      headers: { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AA' },
    });
    outgoing.end('hello');
    expect((await json(await response)).length).toBe(5);
  });

  test('upgrades to a WebSocket, or passes on the refusal', async () => {
    const socket = new WebSocket(`${base()}/v1/route/k/chat`);
    expect(`${(await once(socket, 'message'))[0]}`).toBe('k');
    const bytes = randomBytes(500_000);
    socket.send(bytes);
    expect(sha256((await once(socket, 'message'))[0])).toBe(sha256(bytes));
    socket.close(4000);
    expect((await once(socket, 'close'))[0]).toBe(4000);
    await expect(once(new WebSocket(`${base()}/v1/route/k/denied`), 'open')).rejects.toThrow('401');
  });

  test.each(['before', 'during'])(
    'is cancelled at the owner when its caller hangs up %s the answer',
    async (when) => {
      const path = holdPath();
      const { outgoing, response } = open(path);
      outgoing.end();
      const served = await app.arrival(path);
      if (when === 'during') {
        served.response.write('x');
        await response;
      }
      outgoing.destroy();
      await expect.poll(() => served.closed).toBe(true);
    },
  );

  test('is never repeated once it has reached the app', async () => {
    const path = holdPath();
    const answer = route(path, 'x');
    (await app.arrival(path)).response.destroy();
    expect(await answer).toMatchObject({
      status: 502,
      body: { code: 'outcome_unknown', class: 'permanent' },
    });
    expect(app.callsTo(path)).toHaveLength(1);
  });

  test('does not pass a broken answer off as complete', async () => {
    const path = holdPath();
    const { outgoing, response } = open(path);
    outgoing.end();
    const served = await app.arrival(path);
    served.response.write('half');
    const message = await response;
    served.response.destroy();
    await expect(text(message)).rejects.toThrow('aborted');
  });

  test('is sent again when the app refuses it', async () => {
    const path = holdPath();
    const answer = route(path, 'body');
    (await app.arrival(path)).response.writeHead(421, { 'shardset-refused': 'true' }).end();
    const again = await app.arrival(path, 2);
    again.response.end(await text(again.request));
    expect(await answer).toMatchObject({ status: 200, body: 'body' });
  });

  describe('with an Idempotency-Key', () => {
    const keyed = (path) => ({ headers: { 'idempotency-key': path } });

    test('runs once: repeats join it or get its result, and another body is refused', async () => {
      const path = holdPath();
      const first = open(path, keyed(path));
      first.outgoing.end('body');
      const served = await app.arrival(path);
      first.outgoing.destroy();
      const joined = [route(path, 'body', keyed(path)), route(path, 'body', keyed(path))];
      expect(await route(path, 'other', keyed(path))).toMatchObject({
        status: 422,
        body: { code: 'idempotency_mismatch' },
      });
      served.response.writeHead(201, { 'x-id': '7' }).end('made');
      for (const answer of [...(await Promise.all(joined)), await route(path, 'body', keyed(path))]) {
        expect(answer).toMatchObject({
          status: 201,
          headers: { 'x-id': '7', 'shardset-replayed': 'true' },
          body: 'made',
        });
      }
      expect(app.callsTo(path)).toHaveLength(1);
    });

    test('is apart for each key', async () => {
      const numbers = ['one', 'two'].map(
        async (key) => (await call(`${base()}/v1/route/${key}/`, 'x', keyed(where))).body.number,
      );
      expect(new Set(await Promise.all(numbers)).size).toBe(2);
    });

    test('reaches the app again after a 503 or an unknown outcome', async () => {
      const path = holdPath();
      const ends = [
        [(response) => response.writeHead(503).end(), 503],
        [(response) => response.destroy(), 502],
        [(response) => response.end(), 200],
      ];
      for (const [index, [end, status]] of ends.entries()) {
        const answer = route(path, 'x', keyed(path));
        end((await app.arrival(path, index + 1)).response);
        expect((await answer).status).toBe(status);
      }
    });

    test('is not run again when its answer was too large to keep', async () => {
      const path = holdPath();
      const answer = route(path, 'x', keyed(path));
      (await app.arrival(path)).response.end('y'.repeat(3_000_000));
      expect((await answer).body.length).toBe(3_000_000);
      expect((await route(path, 'x', keyed(path))).body.code).toBe('answer_not_kept');
    });
  });
});

test.each([
  ['/v1/route//x', {}, 400, 'key is empty'],
  ['/v1/route/%ff/x', {}, 400, 'key is not percent-encoded UTF-8'],
  [`/v1/route/${'k'.repeat(4097)}/x`, {}, 413, 'key is longer'],
  ['/v1/route/k/x', { 'shardset-set': 'other' }, 400, '--other-sets'],
  ['/v1/route/k/x', { 'idempotency-key': 'k'.repeat(257) }, 413, 'Idempotency-Key is longer'],
  ['/v1/route/k/x', { 'idempotency-key': 'k', 'content-length': 2_000_000 }, 413, 'at most 1048576 bytes'],
  ['/v1/route/k/x', { 'shardset-machine': 'm' }, 400, 'needs a Shardset-Token'],
  ['/v1/guarded/local/x', {}, 400, 'needs Shardset-Machine'],
  ['/v1/guarded/nowhere/x', { 'shardset-machine': 'm', 'shardset-token': 't' }, 400, 'HOST:PORT'],
])('bad proxied call %# names its cause, and reaches no app', async (path, headers, status, cause) => {
  const before = app.calls.length;
  const { outgoing, response } = rawRequest(sender.url, path, { headers });
  outgoing.end();
  expect(await json(await response)).toMatchObject({ status, detail: expect.stringContaining(cause) });
  expect(app.calls).toHaveLength(before);
});

test('no call above is left in flight, so a drain need not wait for its deadline', async () => {
  expect((await call(`${owner.url}/v1/drain`, '')).body).toEqual({ drained: true });
  expect(
    await metric(owner.peerUrl, 'shardset_sidecar_shard_events_total{event="lost",reason="released"}'),
  ).toBe(16);
  expect(
    await metric(sender.peerUrl, 'shardset_sidecar_calls_total{kind="route",result="answered"}'),
  ).toBeGreaterThan(30);
  expect(owner.sidecar.stderr + sender.sidecar.stderr).toBe('');
});
