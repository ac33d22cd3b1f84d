// HTTP/2 that is not gRPC, on the sidecar's localhost port.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createHttp1Server } from 'node:http';
import { connect, constants, createServer as createHttp2Server } from 'node:http2';
import { createServer } from 'node:net';
import { buffer, json, text } from 'node:stream/consumers';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { cancelFrame, connectRaw, getFrame, PREFACE } from '../support/http2-frames.js';
import { rawRequest, ScriptedApp, sha256 } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const MAX_STREAMS = 1024;
const RESET_BURST = 1000;
const context = useControlPlane(startEmbedded);
const app = new ScriptedApp();
/** Each pod by the version of HTTP that its app is to get. */
const pods = {};
let set, sender;

/** The app speaks both versions on one port, so the choice between them is the sidecar's. */
async function addPod(name, flags) {
  const http1 = createHttp1Server(app.handlerFor(name));
  const http2 = createHttp2Server({ settings: { maxConcurrentStreams: MAX_STREAMS } }, app.handlerFor(name));
  new WebSocketServer({ server: http1 }).on('connection', (socket) => socket.send(name));
  const server = createServer({ noDelay: true }, (socket) => {
    set.scope.defer(() => socket.destroy());
    socket.on('error', () => undefined);
    socket.once('readable', () => {
      const start = socket.read();
      if (!start) return;
      socket.unshift(start);
      (start.toString('latin1', 0, 3) === 'PRI' ? http2 : http1).emit('connection', socket);
    });
  });
  await once(server.listen(0, '127.0.0.1', 2 * MAX_STREAMS), 'listening');
  set.scope.defer(() => server.close());
  const { port } = server.address();
  const pod = await set.addPod(name, { flags: [`--app-port=${port}`, ...flags] });
  return Object.assign(pod, { appUrl: `http://127.0.0.1:${port}` });
}

beforeAll(async () => {
  set = await context.sharedSet();
  [pods['1.1'], pods['2.0'], sender] = await Promise.all([
    addPod('default', []),
    addPod('h2c', ['--app-protocol=h2c']),
    set.addProxy('sender'),
    set.startOperator(),
  ]);
  await set.create({ shards: 2, failover: { leaseSeconds: 300 } });
  await set.converged();
  for (const pod of Object.values(pods)) pod.key = await set.keyOn(pod);
});

const WAYS = {
  directly: (pod) => pod.appUrl,
  'through one sidecar': (pod) => pod.url,
  'through two sidecars': () => sender.url,
};

function sessionTo(url) {
  const session = connect(url).on('error', () => undefined);
  onTestFinished(() => session.destroy());
  return session;
}

/** A stream that the test drives itself. */
function request(session, path, headers = {}, options = {}) {
  const stream = session.request({ ':path': path, ...headers }, options).on('error', () => undefined);
  const response = once(stream, 'response').then(([headers, , raw]) => ({
    status: headers[':status'],
    headers,
    raw,
  }));
  response.catch(() => undefined);
  return { stream, response };
}

const valuesOf = (raw, name) =>
  raw.filter((_value, index) => index % 2 === 1 && raw[index - 1].toLowerCase() === name);
const servedAs = ({ number }) => app.calls[number - 1].request;
let holds = 0;
const holdPath = () => `/hold/${holds++}`;

describe.each([
  ['directly', '2.0'],
  ['through one sidecar', '1.1'],
  ['through one sidecar', '2.0'],
  ['through two sidecars', '1.1'],
  ['through two sidecars', '2.0'],
])('an h2c call made %s to an app on HTTP/%s', (way, version) => {
  const open = (path, headers, options) =>
    request(
      sessionTo(WAYS[way](pods[version])),
      path,
      { 'shardset-key': pods[version].key, ...headers },
      options,
    );
  const POST = { ':method': 'POST' };

  test.each(['GET', 'POST', 'DELETE', 'PROPFIND'])(
    'keeps the method %s, the URL and the host',
    async (method) => {
      const url = '/a//b/../%2Fc?x=1&x=%ff&y';
      const { stream } = open(url, { ':method': method, ':authority': 'shop.test' }, { endStream: true });
      const echo = await json(stream);
      expect(echo).toMatchObject({ pod: pods[version].name, method, url, length: 0 });
      expect(echo.headers[version === '1.1' ? 'host' : ':authority']).toBe('shop.test');
      expect(servedAs(echo).httpVersion).toBe(version);
    },
  );

  test('gains no body that it did not have', async () => {
    const { headers } = await json(open('/').stream);
    expect(headers['transfer-encoding']).toBeUndefined();
    expect(headers['content-length']).toBeUndefined();
  });

  test('keeps cookies that came in several fields, which HTTP/1.1 needs in one', async () => {
    const echo = await json(open('/', { cookie: ['a=1', 'b=2', 'c=3'] }).stream);
    const fields = valuesOf(servedAs(echo).rawHeaders, 'cookie');
    expect(version === '1.1' ? fields : [fields.join('; ')]).toEqual(['a=1; b=2; c=3']);
  });

  test('keeps the status, and repeated, empty and Latin-1 headers both ways', async () => {
    const path = holdPath();
    const fields = { 'x-many': ['1', '2, 3', '1'], 'x-empty': [''], 'x-latin': ['caf\xe9'] };
    const answerFields = { ...fields, 'set-cookie': ['a=1; Path=/', 'b=2'] };
    const found = (raw, expected) => Object.keys(expected).map((name) => valuesOf(raw, name));
    const { response } = open(path, fields);
    const served = await app.arrival(path);
    served.response.writeHead(418, answerFields).end();
    expect(found(served.request.rawHeaders, fields)).toEqual(Object.values(fields));
    const { status, raw } = await response;
    expect(status).toBe(418);
    expect(found(raw, answerFields)).toEqual(Object.values(answerFields));
  });

  describe.each(['known', 'unknown'])('with a body of %s length', (kind) => {
    const lengthOf = ({ length }) => (kind === 'known' ? { 'content-length': `${length}` } : {});

    test.each([0, 1, 65_537, 10_000_000])('carries %d bytes each way', async (length) => {
      const [path, bytes] = [holdPath(), randomBytes(length)];
      const { stream, response } = open(path, { ...POST, ...lengthOf(bytes) });
      stream.end(bytes);
      const served = await app.arrival(path);
      expect(served.request.headers).toMatchObject(lengthOf(bytes));
      expect(sha256(await buffer(served.request))).toBe(sha256(bytes));
      served.response.writeHead(200, lengthOf(bytes)).end(bytes);
      expect(sha256(await buffer(stream))).toBe(sha256(bytes));
      expect((await response).headers).toMatchObject(lengthOf(bytes));
    });

    test.each(['GET', 'DELETE'])('carries it on a %s too', async (method) => {
      const { stream } = open('/', { ':method': method, ...lengthOf('body') }, { endStream: false });
      expect(await json(stream.end('body'))).toMatchObject({ method, sha256: sha256('body') });
    });
  });

  test("streams both ways at once, and ends with the answer's trailers", async () => {
    const path = holdPath();
    const { stream } = open(path, POST);
    stream.write('ping');
    const served = await app.arrival(path);
    expect(`${await once(served.request, 'data')}`).toBe('ping');
    served.response.write('pong');
    expect(`${await once(stream, 'data')}`).toBe('pong');
    stream.end();
    await once(served.request, 'end');
    let trailers = [];
    stream.on('trailers', (_fields, _flags, raw) => (trailers = raw));
    served.response.addTrailers({ 'x-sum': ['7', '8'] });
    served.response.end();
    await once(stream, 'close');
    expect(trailers).toEqual(['x-sum', '7', 'x-sum', '8']);
  });

  test("keeps the request's trailers", async () => {
    const { stream } = open('/', POST, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ 'x-sum': '7' })).end('body');
    expect(servedAs(await json(stream)).rawTrailers).toEqual(['x-sum', '7']);
  });

  test.each([
    ['HEAD', 200, { 'content-length': '5000' }],
    ['GET', 204, {}],
    ['GET', 304, { etag: 'x' }],
  ])('gets the bodiless answer to %s, %d', async (method, status, headers) => {
    const path = holdPath();
    const { stream, response } = open(path, { ':method': method });
    (await app.arrival(path)).response.writeHead(status, headers).end();
    expect(await response).toMatchObject({ status, headers });
    expect(await text(stream)).toBe('');
  });

  test('is invited to send its body when it expects 100-continue', async () => {
    const { stream } = open('/', { ...POST, expect: '100-continue' });
    stream.on('continue', () => stream.end('hello'));
    expect((await json(stream)).length).toBe(5);
  });

  test('gets early hints before its answer', async () => {
    const [path, link] = [holdPath(), '</style.css>; rel=preload'];
    const { stream } = open(path);
    const served = await app.arrival(path);
    served.response.writeEarlyHints({ link });
    expect((await once(stream, 'headers'))[0]).toMatchObject({ ':status': 103, link });
    served.response.end('page');
    expect(await text(stream)).toBe('page');
  });

  test('gets an answer that comes before its body has ended', async () => {
    const path = holdPath();
    const { stream, response } = open(path, POST);
    stream.write('the start');
    (await app.arrival(path)).response.writeHead(413).end('too long');
    expect((await response).status).toBe(413);
    expect(`${await once(stream, 'data')}`).toBe('too long');
  });

  test.each(['stream', 'connection'])('is cancelled at the app when its %s is closed', async (what) => {
    const path = holdPath();
    const { stream } = open(path);
    const served = await app.arrival(path);
    if (what === 'stream') stream.close(constants.NGHTTP2_CANCEL);
    else stream.session.destroy();
    await expect.poll(() => served.closed).toBe(true);
  });

  test('does not pass a broken body off as complete', async () => {
    const path = holdPath();
    const { stream } = open(path, POST);
    stream.write('half');
    const served = await app.arrival(path);
    await once(served.request, 'data');
    stream.destroy(new Error('broken'));
    await expect.poll(() => served.closed).toBe(true);
    expect(served.request.aborted).toBe(true);
  });

  test('does not pass a broken answer off as complete', async () => {
    const path = holdPath();
    const { stream } = open(path);
    const served = await app.arrival(path);
    served.response.write('half');
    await once(stream, 'data');
    served.response.destroy(new Error('broken'));
    await expect.poll(() => stream.closed).toBe(true);
    expect(stream.rstCode).not.toBe(constants.NGHTTP2_NO_ERROR);
  });
});

describe.each(['through one sidecar', 'through two sidecars'])('with --app-protocol=h2c, %s', (way) => {
  const base = () => `${WAYS[way](pods['2.0'])}/v1/route/${pods['2.0'].key}`;

  test('an HTTP/1.1 call reaches the app as h2c, without the headers of its connection', async () => {
    const headers = { connection: 'x-hop', 'x-hop': '1', 'keep-alive': 'timeout=5', te: 'gzip' };
    const { outgoing, response } = rawRequest(base(), `${new URL(base()).pathname}/x`, { headers });
    outgoing.write('chun');
    outgoing.end('ked');
    const echo = await json(await response);
    expect(echo).toMatchObject({ url: '/x', sha256: sha256('chunked') });
    expect(servedAs(echo).httpVersion).toBe('2.0');
    expect(Object.keys(headers).filter((name) => name in echo.headers)).toEqual([]);
  });

  test('a WebSocket stays on HTTP/1.1', async () => {
    const socket = new WebSocket(`${base()}/`);
    onTestFinished(() => socket.terminate());
    expect(`${(await once(socket, 'message'))[0]}`).toBe('h2c');
  });
});

describe.each(['through one sidecar', 'through two sidecars'])('an HTTP/1.1 app, called %s', (way) => {
  const open = (path, headers) =>
    request(sessionTo(WAYS[way](pods['1.1'])), path, { 'shardset-key': pods['1.1'].key, ...headers });

  test('may use fields that HTTP/2 forbids, in hints, headers and trailers', async () => {
    const path = holdPath();
    const fields = {
      te: 'gzip',
      'keep-alive': 'x',
      'proxy-connection': 'x',
      upgrade: 'x',
      'http2-settings': 'x',
    };
    const { stream } = open(path);
    const { response } = await app.arrival(path);
    response.writeEarlyHints({ link: '</a>; rel=preload', ...fields });
    response.writeHead(200, { ...fields, etag: ['1', '2'] }).write('body');
    response.addTrailers({ ...fields, connection: 'x', 'x-sum': '7' });
    response.end();
    const [[trailers], body] = await Promise.all([once(stream, 'trailers'), text(stream)]);
    expect(body).toBe('body');
    expect(trailers['x-sum']).toBe('7');
  });

  test('that answers with a status which HTTP/2 lacks fails that stream alone', async () => {
    const path = holdPath();
    const { stream } = open(path);
    const { session } = stream;
    (await app.arrival(path)).response.writeHead(799).end();
    await expect.poll(() => stream.rstCode).toBe(constants.NGHTTP2_INTERNAL_ERROR);
    expect((await request(session, '/v1/locate?key=k').response).status).toBe(200);
  });
});

describe('one connection to a sidecar', () => {
  test('routes each stream by itself, by its header or its path', async () => {
    const session = sessionTo(pods['1.1'].url);
    for (const { name, key } of Object.values(pods)) {
      const calls = [request(session, '/x', { 'shardset-key': key }), request(session, `/v1/route/${key}/x`)];
      for (const { stream } of calls)
        expect(await json(stream)).toMatchObject({ pod: name, url: '/x', headers: { 'shardset-key': key } });
    }
  });

  test('serves the JSON API beside an open event stream', async () => {
    const { url, key, name } = pods['1.1'];
    const session = sessionTo(url);
    const events = request(session, '/v1/events?observe=true');
    expect((await events.response).headers['content-type']).toContain('text/event-stream');
    expect(`${await once(events.stream, 'data')}`).toContain('event: snapshot');
    const located = await json(request(session, `/v1/locate?key=${key}`).stream);
    expect(located).toMatchObject({ owner: { pod: name }, local: true });
    const { stream } = request(session, '/v1/fence/token', { ':method': 'POST' });
    const { token } = await json(stream.end(JSON.stringify({ shard: located.shard })));
    expect((await pods['1.1'].check(token, 'machine')).status).toBe(200);
    expect(events.stream.closed).toBe(false);
  });

  test.each([
    ['/v1/nowhere', {}, 404, 'not_found'],
    ['/v1/locate', {}, 400, 'bad_request'],
    ['/x', { 'shardset-key': '%ff' }, 400, 'bad_request'],
    ['/v1/route/k/x', { 'shardset-set': 'other' }, 400, 'unknown_set'],
  ])('gets the error for %s %j as JSON', async (path, headers, status, code) => {
    const { stream, response } = request(sessionTo(sender.url), path, headers);
    expect((await response).status).toEqual(status);
    expect((await json(stream)).code).toEqual(code);
  });
});

describe('a first line that arrives in pieces', () => {
  /** A whole call between two bytes gives the sidecar a turn to read the first alone. */
  async function trickle(bytes) {
    const connection = await connectRaw(sender.url);
    onTestFinished(() => void connection.socket.destroy());
    for (const byte of bytes) {
      connection.socket.write(Buffer.of(byte));
      await call(`${sender.url}/v1/locate?key=k`);
    }
    return connection;
  }

  test('is HTTP/2 if it is the preface', async () => {
    const { socket, textOn } = await trickle(PREFACE);
    socket.write(getFrame(1, '/v1/route/k/pieces'));
    await expect.poll(() => textOn(1)).toContain('"url":"/pieces"');
  });

  test('is HTTP/1.1 if it only begins like the preface', async () => {
    const { socket } = await trickle(Buffer.from('PROP'));
    let answer = '';
    socket.on('data', (bytes) => (answer += bytes)).write('FIND /v1/route/k/ HTTP/1.1\r\nHost: a\r\n\r\n');
    await expect.poll(() => answer).toContain('"method":"PROPFIND"');
  });
});

describe.each(['directly', 'through one sidecar'])('the bounds on a connection, %s', (way) => {
  const url = () => WAYS[way](pods['2.0']);
  const keyed = () => ({ 'shardset-key': pods['2.0'].key });
  const streamIds = (count) => Array.from({ length: count }, (_, index) => 2 * index + 1);

  async function send(frames) {
    const connection = await connectRaw(url());
    onTestFinished(() => void connection.socket.destroy());
    connection.socket.write(Buffer.concat([PREFACE, ...frames]));
    return connection;
  }
  const resets = (count) =>
    streamIds(count).flatMap((id) => [getFrame(id, '/hold/reset', keyed()), cancelFrame(id)]);

  test(`it may have ${MAX_STREAMS} streams at once, and one more is refused`, async () => {
    const [settings] = await once(sessionTo(url()), 'remoteSettings');
    expect(settings.maxConcurrentStreams).toBe(MAX_STREAMS);
    const [path, ids] = [holdPath(), streamIds(MAX_STREAMS + 1)];
    const { received, textOn } = await send(ids.map((id) => getFrame(id, path, keyed())));
    await app.arrival(path, MAX_STREAMS);
    await expect
      .poll(() => received('RST_STREAM').map(({ stream, payload }) => [stream, payload.readUInt32BE()]))
      .toEqual([[ids.at(-1), constants.NGHTTP2_REFUSED_STREAM]]);
    for (const { response } of app.callsTo(path)) response.end('x');
    await expect.poll(() => ids.filter((id) => textOn(id) === 'x').length).toBe(MAX_STREAMS);
  });

  test(`it may reset ${RESET_BURST} streams in a burst`, async () => {
    const next = 2 * RESET_BURST + 1;
    const { received, textOn } = await send([...resets(RESET_BURST), getFrame(next, '/after', keyed())]);
    await expect.poll(() => textOn(next)).toContain('"url":"/after"');
    expect(received('GOAWAY')).toEqual([]);
  });

  test('it gets GOAWAY for resetting more, while other connections go on', async () => {
    const [path, session] = [holdPath(), sessionTo(url())];
    const bystander = request(session, path, keyed());
    const served = await app.arrival(path);
    const { received } = await send(resets(2 * RESET_BURST));
    await expect.poll(() => received('GOAWAY').length).toBeGreaterThan(0);
    served.response.end('unharmed');
    expect(await text(bystander.stream)).toBe('unharmed');
    expect((await request(session, '/', keyed()).response).status).toBe(200);
    await expect.poll(() => app.callsTo('/hold/reset').filter(({ closed }) => !closed).length).toBe(0);
  });
});

test('nothing above made a sidecar crash or warn through Node', () => {
  for (const { sidecar } of [sender, ...set.pods.values()]) {
    expect(sidecar.alive).toBe(true);
    expect(sidecar.stderr).toBe('');
  }
});

test('a CONNECT, which has no path, is refused and the connection goes on', async () => {
  const session = connect(sender.url);
  onTestFinished(() => session.destroy());
  const statusOf = async (headers) => (await once(session.request(headers).end(), 'response'))[0][':status'];
  expect(await statusOf({ ':method': 'CONNECT', ':authority': 'a:1' })).toBe(405);
  expect(await statusOf({ ':path': '/v1/locate?key=k' })).toBe(200);
});

test('headers that HTTP/1.1 may repeat, and Node will not, reach an HTTP/2 app even as trailers', async () => {
  const pod = pods['2.0'];
  const repeated = ['te', 'te', 'etag', 'etag'].map((name) => [name, 'trailers']);
  const { outgoing, response } = rawRequest(pod.url, `/v1/route/${await set.keyOn(pod)}/hold/repeats`);
  outgoing.write('x');
  outgoing.addTrailers(repeated);
  outgoing.end();
  const served = await app.arrival('/hold/repeats');
  await text(served.request);
  served.response.end(JSON.stringify(served.request.trailers));
  expect(await json(await response)).toEqual({ te: 'trailers', etag: 'trailers, trailers' });
});
