import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { valuesOf, without } from '../support/differential/fields.js';
import { RawCaller } from '../support/differential/raw-caller.js';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { ROOT, run } from '../support/processes.js';
import { rawRequest, sha256 } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

// The same routes on four real servers. A routed call must get what a direct one gets.

const context = useControlPlane(startEmbedded);
const APPS = join(ROOT, 'test/system/servers');
const [FILE, GO_APP] = ['file.bin', 'go-app'].map((name) => join(context.scope.dir, name));
const CONTENT = randomBytes(3_000_000);
const shell = (line) => ['sh', '-c', `exec ${line}`];

const SERVERS = {
  'gunicorn with Flask': {
    command: shell('gunicorn --bind "127.0.0.1:$PORT" --threads 4 flask_app:app'),
    // SIGKILL would leave its worker behind.
    stop: 'SIGQUIT',
    has: ['ranges', 'prefix'],
  },
  'uvicorn with Starlette': {
    command: shell('uvicorn --host 127.0.0.1 --port "$PORT" asgi_app:app'),
    has: [],
  },
  "Go's net/http": { command: [GO_APP], has: ['ranges', 'trailers'] },
  Express: { command: [process.execPath, join(APPS, 'express-app.js')], has: ['ranges', 'trailers'] },
};
const serversWith = (feature) => Object.keys(SERVERS).filter((name) => SERVERS[name].has.includes(feature));
const started = {};

async function start(name) {
  const { command, stop } = SERVERS[name];
  const set = await context.sharedSet();
  const env = { FILE, PYTHONPATH: APPS, PYTHONDONTWRITEBYTECODE: '1' };
  const [owner, sender] = await Promise.all([
    set.addPod('owner', { command, env }),
    set.addProxy('sender'),
    set.startOperator(),
    set.create({ shards: 1 }),
  ]);
  set.scope.defer(() => owner.app.end(stop));
  await set.converged();
  started[name] = { appUrl: `http://127.0.0.1:${owner.appPort}`, sidecarUrls: [owner.url, sender.url] };
}

beforeAll(async () => {
  writeFileSync(FILE, CONTENT);
  const build = await run(['go', 'build', '-o', GO_APP, 'main.go'], {
    cwd: APPS,
    env: { CGO_ENABLED: '0' },
    timeoutMs: 300_000,
  });
  expect(build).toMatchObject({ code: 0 });
  await Promise.all(Object.keys(SERVERS).map(start));
});

async function send(
  url,
  target,
  { method = 'GET', headers = [], body, isChunked, trailers = [], ...rest },
  added = [],
) {
  const framing = isChunked
    ? [['Transfer-Encoding', 'chunked']]
    : body
      ? [['Content-Length', `${body.length}`]]
      : [];
  const caller = new RawCaller(Number(new URL(url).port));
  const { interims, answer } = await caller.call(
    {
      method,
      target,
      version: '1.1',
      headers: [['Host', 'app.test'], ...added, ...headers, ...framing],
      framing: isChunked ? 'chunked' : 'length',
      body: body ?? Buffer.alloc(0),
      trailers,
      split: 'whole',
      seed: 1,
      ...rest,
    },
    { isReadSlowly: false },
  );
  caller.close();
  expect(answer, `the answer to ${method} ${url}${target}`).toMatchObject({ isComplete: true });
  return { ...answer, interims: interims.map(({ status }) => status) };
}

/** Without the hop's own headers, and the time. */
const comparable = ({ interims, status, reason, headers, body, trailers }) => ({
  interims,
  status,
  reason,
  headers: without(headers, 'connection|keep-alive|transfer-encoding').map(
    ([name, value]) => `${name}: ${/^date$/i.test(name) ? '' : value}`,
  ),
  body: body.length > 200 ? sha256(body) : body.toString('latin1'),
  trailers,
});

/** Calls directly, then by path and by header through one and two sidecars. Returns the answer that all got. */
async function agreed(server, target, request = {}) {
  const { appUrl, sidecarUrls } = started[server];
  const direct = await send(appUrl, target, request);
  for (const [index, url] of sidecarUrls.entries()) {
    const byPath = await send(url, `/v1/route/k${target}`, request);
    expect(comparable(byPath), `by path, through ${index + 1}`).toEqual(comparable(direct));
    const byHeader = await send(url, target, request, [['Shardset-Key', 'k']]);
    expect(comparable(byHeader), `by header, through ${index + 1}`).toEqual(comparable(direct));
  }
  return direct;
}

describe.each(Object.keys(SERVERS))('%s', (server) => {
  const upload = { method: 'POST', body: CONTENT };

  test('a download keeps the bytes of its file name', async () => {
    const { headers } = await agreed(server, '/download');
    expect(valuesOf(headers, 'content-disposition')).toEqual([
      expect.stringMatching(/"r(\xe9|\xc3\xa9)sum\1\.pdf"/),
    ]);
  });

  test('a replayed download is the first one again', async () => {
    const { appUrl, sidecarUrls } = started[server];
    const direct = comparable(await send(appUrl, '/download', {}));
    for (const url of sidecarUrls) {
      const request = { headers: [['Idempotency-Key', randomUUID()]] };
      for (const replayed of [[], ['true']]) {
        const answer = await send(url, '/v1/route/k/download', request);
        expect(valuesOf(answer.headers, 'shardset-replayed')).toEqual(replayed);
        expect(comparable({ ...answer, headers: without(answer.headers, 'shardset-replayed') })).toEqual(
          direct,
        );
      }
    }
  });

  test('a large file arrives whole, also over HTTP/1.0', async () => {
    for (const version of ['1.1', '1.0'])
      expect(sha256((await agreed(server, '/file', { version })).body)).toBe(sha256(CONTENT));
  });

  test('HEAD gives the length of the file', async () => {
    expect(await agreed(server, '/file', { method: 'HEAD' })).toMatchObject({
      status: 200,
      length: CONTENT.length,
    });
  });

  test('a client that routes by header follows the redirect from /items to /items/', async () => {
    for (const url of started[server].sidecarUrls) {
      const answer = await fetch(`${url}/items`, { headers: { 'Shardset-Key': 'k' } });
      expect(answer.url).toBe(`${url}/items/`);
      expect(await answer.text()).toBe('the items');
    }
  });

  test('cookies pass both ways, each on its own line', async () => {
    const cookie = 'x=1; y="two"';
    const { headers, body } = await agreed(server, '/cookies', { headers: [['Cookie', cookie]] });
    expect(JSON.parse(body)).toEqual({ cookie });
    expect(valuesOf(headers, 'set-cookie')).toEqual([
      expect.stringMatching(/^a=1;.*, /),
      expect.stringMatching(/^b=2;/),
    ]);
  });

  const expecting = { headers: [['Expect', '100-continue']], waitsForContinue: true };
  test.each([
    ['with a length', {}],
    ['in chunks', { isChunked: true }],
    ['after 100 Continue', expecting],
  ])('a large upload arrives whole %s', async (_, how) => {
    expect(`${(await agreed(server, '/upload', { ...upload, ...how })).body}`).toBe(sha256(CONTENT));
  });

  test.each([
    ['with a length', {}],
    ['in chunks', { isChunked: true }],
    ['that waits for 100 Continue', expecting],
  ])('an upload %s that the app refuses unread gets its 413', async (_, how) => {
    const { status, body } = await agreed(server, '/refuse', { ...upload, ...how });
    expect(status).toBe(413);
    expect(`${body}`).toBe('too large');
  });

  test('the start of a streamed answer arrives before the app has written its end', async () => {
    const { appUrl, sidecarUrls } = started[server];
    for (const url of sidecarUrls) {
      const { outgoing, response } = rawRequest(url, '/v1/route/k/stream', { method: 'GET' });
      outgoing.end();
      const message = await response;
      await once(message, 'readable');
      expect(`${message.read()}`).toBe('first');
      expect((await call(`${appUrl}/release`, '')).status).toBe(204);
      expect(await text(message)).toBe('second');
    }
  });

  test('a compressed answer stays compressed', async () => {
    const { body } = await agreed(server, '/gzip', { headers: [['Accept-Encoding', 'gzip']] });
    expect(`${gunzipSync(body)}`).toBe('zipped '.repeat(1000));
  });

  test("the server's own 404 comes through", async () => {
    expect((await agreed(server, '/missing')).status).toBe(404);
  });
});

describe.each(serversWith('ranges'))('%s', (server) => {
  test('a range gets its bytes, and one past the end 416', async () => {
    const { status, body } = await agreed(server, '/file', { headers: [['Range', 'bytes=1000-70999']] });
    expect(status).toBe(206);
    expect(sha256(body)).toEqual(sha256(CONTENT.subarray(1000, 71_000)));
    expect((await agreed(server, '/file', { headers: [['Range', `bytes=${CONTENT.length}-`]] })).status).toBe(
      416,
    );
  });

  test('an unchanged file gets 304', async () => {
    const [modified] = valuesOf((await agreed(server, '/file', { method: 'HEAD' })).headers, 'last-modified');
    expect((await agreed(server, '/file', { headers: [['If-Modified-Since', modified]] })).status).toBe(304);
  });
});

test.each(serversWith('trailers'))('%s: trailers pass both ways', async (server) => {
  const { trailers } = await agreed(server, '/trailers', {
    method: 'POST',
    headers: [['Trailer', 'X-Sum']],
    body: Buffer.from('body'),
    isChunked: true,
    trailers: [['X-Sum', '7']],
  });
  expect(trailers).toEqual([['X-Echo', '7']]);
});

test.each(serversWith('prefix'))(
  '%s: with ProxyFix, a client that routes by path follows the redirect',
  async (server) => {
    for (const url of started[server].sidecarUrls) {
      for (const key of ['k', 'zo%C3%AB', 'a%2Fb']) {
        const answer = await fetch(`${url}/v1/route/${key}/items`);
        expect(answer.url).toBe(`${url}/v1/route/${key}/items/`);
        expect(await answer.text()).toBe('the items');
      }
    }
  },
);
