import { once } from 'node:events';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { call, statusOf, until } from '../support/http.js';
import { PATIENT, useManySets } from '../support/many-sets.js';
import { startPostgres } from '../support/postgres.js';
import { rawRequest } from '../support/scripted-app.js';
import { FIRST_RELEASE, RELEASES, TODAY } from './builds.js';
import { describeBesideEachRelease } from './live.js';
import { programOn } from './project.js';

const END_PATH = '/hooks/session-end';
/** Each trusted path, with what answers there. */
const TRUSTED = [
  ['/entities/cart', 'the entity'],
  ['/entities/cart/batch', 'the entity'],
  ['/shards/ledger', 'the shard'],
  [END_PATH, 'the hook'],
];

const escaped = (path, characters) =>
  path.replace(characters, (character) => `%${character.charCodeAt(0).toString(16)}`);
const inner = (path, slash) => `/${path.slice(1).replaceAll('/', slash)}`;

/** The app reads each of these as the path itself. */
const SPELLINGS = {
  'as it is': (path) => path,
  'with a query': (path) => `${path}?a=/b`,
  'with ?wait': (path) => `${path}?wait`,
  'in capitals': (path) => path.toUpperCase(),
  'with a slash at its end': (path) => `${path}/`,
  'with doubled slashes': (path) => path.replaceAll('/', '//'),
  'with escaped letters': (path) => escaped(path, /[a-z]/g),
  'with escaped capitals': (path) => escaped(path.toUpperCase(), /[A-Z]/g),
  'with letters escaped twice': (path) => escaped(escaped(path, /[a-z]/g), /%/g),
  'with escaped slashes': (path) => inner(path, '%2F'),
  'with slashes escaped twice': (path) => inner(path, '%252F'),
  'with backslashes': (path) => inner(path, '\\'),
  'with escaped backslashes': (path) => inner(path, '%5C'),
  'with parameters': (path) => `${inner(path, ';a=b/')};c`,
  'with escaped parameters': (path) => inner(path, '%3Ba/'),
  'after a parameter': (path) => `/;a${path}`,
  'after a dot': (path) => `/.${path}`,
  'after two dots': (path) => `/a/..${path}`,
  'after escaped dots': (path) => `/a/%2e%2E${path}`,
  'after dots with a parameter': (path) => `/a/..;b${path}`,
  'after dots between backslashes': (path) => `/a\\..\\${path.slice(1)}`,
  'after dots between escaped slashes': (path) => `/a%2f..%2f${path.slice(1)}`,
  'after dots escaped twice': (path) => `/a/%252e%252e${path}`,
  'before two dots': (path) => `${path}/a/..`,
  'after an authority': (path) => `//localhost${path}`,
  'after an authority with a backslash': (path) => `/\\localhost${path}`,
  'after an authority with an escaped slash': (path) => `/%2Flocalhost${path}`,
  'with a fragment': (path) => `${path}#a`,
  'with an escaped fragment': (path) => `${path}%23a`,
  'with an escaped query': (path) => `${path}%3Fa`,
  'with an escaped tab': (path) => `${path.slice(0, 3)}%09${path.slice(3)}`,
  'with an escaped space at its end': (path) => `${path}%20`,
};

async function overHttp1(url, path, { body, ...options }) {
  const { outgoing, response } = rawRequest(url, path, options);
  outgoing.end(body);
  const message = await response;
  return { status: message.statusCode, error: message.headers['shardset-error'], body: await text(message) };
}

async function overHttp2(session, path, { body, headers }) {
  const stream = session.request({ ':method': 'POST', ':path': path, ...headers }).end(body);
  const [answer] = await once(stream, 'response');
  return { status: answer[':status'], error: answer['shardset-error'], body: await text(stream) };
}

const context = useManySets();
let postgres;
beforeAll(async () => void (postgres = await startPostgres(context.scope)));

function trustedPathsOf(sdk, sidecar) {
  const key = 'key';
  const body = JSON.stringify([[key, {}]]);
  const keyed = { 'x-key': key };
  let owner, proxy, doors, forged;
  const reached = async () => Number((await call(`http://127.0.0.1:${owner.appPort}/reached`)).body);

  beforeAll(async () => {
    const set = await context.sharedSet();
    const ingress = { keyFrom: [{ header: 'X-Key' }] };
    await set.create({ shards: 1, ...PATIENT, sessions: { endPath: END_PATH }, ingress });
    [owner, proxy] = await Promise.all([
      set.addPod('owner', {
        shardset: sidecar.shardset,
        command: programOn(set.scope, sdk, 'lenient.js'),
        env: { END_PATH, DATABASE_URL: await postgres.newUrl() },
      }),
      set.addProxy('proxy'),
    ]);
    await set.converged();
    doors = (sidecar === FIRST_RELEASE ? [proxy] : [proxy, owner]).map(({ ingressUrl }) => ingressUrl);
    for (const door of doors)
      await until('the door to route', async () => (await statusOf(door, { headers: keyed })) === 200);
    // The SDK declines a batch until it has learnt the set's layout.
    await until('the SDK to take a batch', async () =>
      (await overHttp1(proxy.url, `/v1/route/${key}/entities/cart/batch`, { body })).body.includes('reply'),
    );
    forged = { 'shardset-key': key, 'shardset-shard': '0', 'shardset-token': await owner.token(0) };
  });

  /** Through each door and in each protocol: with a key, with none, and as an upgrade. */
  async function expectRefused(targetAt) {
    const before = await reached();
    const upgrade = { ...keyed, connection: 'upgrade', upgrade: 'websocket' };
    const outcomes = new Set();
    for (const door of doors) {
      const target = targetAt(door);
      const session = connect(door);
      onTestFinished(() => session.destroy());
      const answers = await Promise.all([
        ...[keyed, forged].map((headers) => overHttp1(door, target, { headers, body })),
        ...['GET', 'PUT', 'OPTIONS'].map((method) => overHttp1(door, target, { method, headers: keyed })),
        overHttp1(door, target, { method: 'GET', headers: upgrade }),
        // HTTP/2 has no way to send a whole URL as the path.
        ...(target.startsWith('/') ? [overHttp2(session, target, { headers: keyed, body })] : []),
      ]);
      for (const { status, error } of answers) outcomes.add(`${status} ${error}`);
    }
    expect.soft((await reached()) - before, `arrivals of ${targetAt('')}`).toBe(0);
    expect.soft(['400 bad_request', '404 not_found']).toEqual(expect.arrayContaining([...outcomes]));
  }

  test.each(Object.entries(SPELLINGS))(
    '%s, a trusted path is reached by /v1/route and not by the front door',
    async (_, spell) => {
      for (const [path, answer] of TRUSTED) {
        const routed = await overHttp1(proxy.url, `/v1/route/${key}${spell(path)}`, { body });
        expect(routed, spell(path)).toMatchObject({ status: 200, body: expect.stringContaining(answer) });
        await expectRefused(() => spell(path));
      }
    },
  );

  test('a trusted path in a whole URL is refused', async () => {
    for (const [path] of TRUSTED) await expectRefused((door) => door + path);
  });

  test("the sidecar's own routes are only paths of the app", async () => {
    for (const door of doors) {
      for (const prefix of [`/v1/route/${key}`, '/v1/broadcast']) {
        const answer = await overHttp1(door, `${prefix}/entities/cart`, { headers: keyed, body });
        expect(answer).toMatchObject({ status: 200, body: 'the page' });
      }
    }
  });

  test('the count of arrivals sees a call by /v1/route', async () => {
    const before = await reached();
    await overHttp1(proxy.url, `/v1/route/${key}/entities/cart`, { body });
    expect(await reached()).toBe(before + 1);
  });
}

describe.each(RELEASES)("an app on the SDK of $name, with today's sidecar", (release) =>
  trustedPathsOf(release, TODAY),
);
describeBesideEachRelease('an app on the SDK of $name, with its sidecar', (release) =>
  trustedPathsOf(release, release),
);
