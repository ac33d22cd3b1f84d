import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const CREDENTIALS = [
  'Authorization',
  'Cookie',
  'X-Api-Key',
  'Api-Key',
  'X-Auth-Token',
  'X-Access-Token',
  'X-Forwarded-User',
  'X-Forwarded-Email',
  'X-Forwarded-Client-Cert',
  'X-Amz-Security-Token',
];
const SECRET = 'only-for-alice';

const context = useControlPlane(startEmbedded);
const app = new ScriptedApp();
let owner, sender;

beforeAll(async () => {
  const set = await context.sharedSet();
  [owner, sender] = await Promise.all([
    set.addPod('owner', { handler: app.handlerFor('owner') }),
    set.addProxy('sender'),
    set.startOperator(),
    set.create({ shards: 1 }),
  ]);
  await set.converged();
});

function expectMismatch(answer) {
  expect(answer).toMatchObject({ status: 422, body: { code: 'idempotency_mismatch' } });
  expect(JSON.stringify(answer)).not.toContain(SECRET);
}

describe.each([
  ['its own pod', () => `${owner.url}/v1/route/k`],
  ['a peer', () => `${sender.url}/v1/route/k`],
  ['a guard', () => `${sender.url}/v1/guarded/${new URL(owner.peerUrl).host}`],
])('the repeat of an idempotent call to %s', (where, base) => {
  /** Sends a first call, and holds it in the app until `finish`. */
  async function begin(firstHeaders) {
    const id = randomUUID();
    const path = `/hold/${id}`;
    const send = async (headers) => {
      const guard = where === 'a guard' && { 'shardset-machine': id, 'shardset-token': await owner.token(0) };
      return call(base() + path, 'body', { headers: { 'idempotency-key': id, ...guard, ...headers } });
    };
    const first = send(firstHeaders);
    const { response } = await app.arrival(path);
    const finish = async (status = 200) => {
      response.writeHead(status, { 'set-cookie': `session=${SECRET}` }).end(SECRET);
      expect(await first).toMatchObject({ status, body: SECRET });
    };
    return { path, send, finish, runs: () => app.callsTo(path).length };
  }
  const REPLAY = { status: 200, headers: { 'shardset-replayed': 'true' }, body: SECRET };

  test.each(CREDENTIALS)(
    'is refused with another %s or none, and leaves the record as it is',
    async (name) => {
      const { send, finish, runs } = await begin({ [name]: `a=${SECRET}` });
      await finish();
      for (const headers of [{ [name]: 'a=bob' }, { [name]: '' }, {}]) expectMismatch(await send(headers));
      expect(await send({ [name.toLowerCase()]: `a=${SECRET}` })).toMatchObject(REPLAY);
      expect(runs()).toBe(1);
    },
  );

  test.each([
    ['credentials that the first lacked', {}, { authorization: 'bob' }],
    ['one of two credentials', { authorization: 'gateway', cookie: 'a' }, { authorization: 'gateway' }],
    ['the same value under another name', { authorization: 'a' }, { 'x-api-key': 'a' }],
    ['another second line of a header', { 'x-api-key': ['a', 'b'] }, { 'x-api-key': ['a', 'c'] }],
    ['another second Authorization', { authorization: ['a', 'b'] }, { authorization: ['a', 'c'] }],
    ['a value that differs in case', { authorization: 'Bearer a' }, { authorization: 'Bearer A' }],
  ])('is refused with %s', async (_, first, repeat) => {
    const { send, finish, runs } = await begin(first);
    await finish();
    expectMismatch(await send(repeat));
    expect(runs()).toBe(1);
  });

  test('is refused with other credentials while the first is still running', async () => {
    const alice = { authorization: 'Bearer alice' };
    const { send, finish, runs } = await begin(alice);
    for (const headers of [{ authorization: 'Bearer bob' }, {}]) expectMismatch(await send(headers));
    await finish();
    expect(await send(alice)).toMatchObject(REPLAY);
    expect(runs()).toBe(1);
  });

  test.each([
    ['traceparent', ...['1', '2'].map((span) => `00-${'a'.repeat(32)}-${span.repeat(16)}-01`)],
    ['X-Request-Id', 'one', 'two'],
    ['User-Agent', 'client/1', 'client/2'],
  ])('is replayed with another %s or none', async (name, first, second) => {
    const alice = { authorization: 'Bearer alice' };
    const { send, finish, runs } = await begin({ ...alice, [name]: first });
    await finish();
    for (const headers of [{ [name]: second, ...alice }, alice])
      expect(await send(headers)).toMatchObject(REPLAY);
    expect(runs()).toBe(1);
  });

  test('is replayed with the same credentials in another order', async () => {
    const { send, finish } = await begin({ authorization: 'a', cookie: 'b' });
    await finish();
    expect(await send({ cookie: 'b', authorization: 'a' })).toMatchObject(REPLAY);
  });

  test.each([401, 403, 407].flatMap((status) => ['new', 'old'].map((token) => [status, token])))(
    'runs after a %d, with the %s token, and that answer is kept',
    async (status, token) => {
      const { path, send, finish, runs } = await begin({ authorization: 'old' });
      await finish(status);
      const repeat = send({ authorization: token });
      const second = app.arrival(path, 2).then(({ response }) => void response.end(SECRET));
      expect(await repeat).toMatchObject({ status: 200, body: SECRET });
      await second;
      expect(await send({ authorization: token })).toMatchObject(REPLAY);
      expect(runs()).toBe(2);
    },
  );
});
