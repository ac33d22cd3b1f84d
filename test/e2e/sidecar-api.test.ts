import { Value } from '@sinclair/typebox/value';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { shardOf } from '../../core/keys/hash.js';
import { OPERATIONS } from '../../sidecar/api/schema.js';
import { startEmbedded } from '../support/embedded.js';
import { call, metric, serverSentEvents } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
let set, a, b, proxy;

beforeAll(async () => {
  set = await context.sharedSet();
  [a, b, proxy] = await Promise.all([
    set.addPod('a'),
    set.addPod('b'),
    set.addProxy('proxy'),
    set.startOperator(),
  ]);
  expect((await call(`${a.url}/v1/locate?key=k`)).body).toMatchObject({
    code: 'not_ready',
    class: 'retryable',
    detail: expect.stringContaining('does not exist'),
  });
  await set.create({ hash: 'pekko' });
  await set.converged([a, b]);
});

async function answerOf(operation, pod, { query = '', body } = {}) {
  const answer = await call(`${pod.url}${OPERATIONS[operation].path}${query}`, body);
  expect(answer.status).toBe(200);
  expect([...Value.Errors(OPERATIONS[operation].response, answer.body)]).toEqual([]);
  return answer.body;
}

test.each(['alice', 'a/b?c=d&e', 'ü + 🙂', '%', '..'])(
  'locate takes the key %j, with the hash of the set',
  async (key) => {
    const shard = shardOf(key, 16, 'pekko');
    const owner = shard < 8 ? a : b;
    expect(await answerOf('locate', a, { query: `?key=${encodeURIComponent(key)}` })).toEqual({
      shard,
      owner: { pod: owner.name, address: new URL(owner.peerUrl).host },
      epoch: (await set.status()).lastEpoch,
      local: owner === a,
    });
  },
);

test('assignments list every shard, under an ETag', async () => {
  const map = await answerOf('assignments', b);
  expect(map).toMatchObject({ shards: 16, hash: 'pekko', unassigned: [] });
  expect(map.members.map(({ pod, shards }) => `${pod} ${shards}`)).toEqual([
    'a 0,1,2,3,4,5,6,7',
    'b 8,9,10,11,12,13,14,15',
  ]);
  const { etag } = (await call(`${b.url}/v1/assignments`)).headers;
  const statusWith = async (tag) =>
    (await call(`${b.url}/v1/assignments`, undefined, { headers: { 'if-none-match': tag } })).status;
  expect(await statusWith(etag)).toBe(304);
  expect(await statusWith('"other"')).toBe(200);
});

test('shards says what the pod may act for, and how long', async () => {
  const { shards, validForMs } = await answerOf('shards', a);
  expect(shards.map(({ shard }) => shard)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  expect(validForMs).toBe(2000);
});

test('tokens rise, by key or by shard, and only at the owner', async () => {
  const first = await answerOf('token', a, { body: { key: 'a' } });
  const second = await answerOf('token', a, { body: { shard: first.shard } });
  expect(second).toMatchObject({ shard: 1, epoch: first.epoch, sequence: first.sequence + 1 });
  expect(await call(`${b.url}/v1/fence/token`, { key: 'a' })).toMatchObject({
    status: 409,
    body: { code: 'not_owner', class: 'stale_owner' },
  });
});

test('a proxy locates and guards, but neither joins nor holds', async () => {
  await expect
    .poll(async () => (await call(`${proxy.url}/v1/locate?key=a`)).body)
    .toMatchObject({ owner: { pod: 'a' }, local: false });
  expect(await answerOf('shards', proxy)).toEqual({ shards: [], releasing: [], validForMs: 0 });
  await answerOf('check', proxy, { body: { token: await a.token(0), machine: 'm' } });
  expect((await set.condition('SidecarsSelected')).status).toBe('True');
});

describe('bad input gets a problem that names the cause', () => {
  const token = () => `v1:${set.namespace}/counter:0:1:1`;
  test.each([
    ['/v1/locate', undefined, 400, 'query.key'],
    ['/v1/locate?key=', undefined, 400, 'key is empty'],
    ['/v1/locate?key=a&key=b', undefined, 400, 'query.key: expected string'],
    ['/v1/locate?key=%ff', undefined, 400, 'not percent-encoded UTF-8'],
    ['/v1/%ff', undefined, 400, 'not percent-encoded UTF-8'],
    [`/v1/locate?key=${'k'.repeat(4097)}`, undefined, 413, 'longer than 4096 bytes'],
    [`/v1/locate?key=${'k'.repeat(40_000)}`, undefined, 413, 'URL and headers'],
    ['/v1/fence/token', '{"key": SECRET', 400, 'not valid JSON'],
    ['/v1/fence/token', Buffer.from('{"key":"\xff"}', 'latin1'), 400, 'not UTF-8'],
    ['/v1/fence/token', '{"key":"\\ud800"}', 400, 'not valid Unicode'],
    ['/v1/fence/token', '[]', 400, 'body: expected object'],
    ['/v1/fence/token', {}, 400, 'either key or shard'],
    ['/v1/fence/token', { key: 'SECRET', shard: 1 }, 400, 'either key or shard'],
    ['/v1/fence/token', { shard: '1' }, 400, 'body.shard: expected integer'],
    ['/v1/fence/token', { shard: 16 }, 400, 'are 0 to 15'],
    ['/v1/fence/token', { key: 'k'.repeat(70_000) }, 413, 'over 65536 bytes'],
    ['/v1/fence/check', { token: 'SECRET', machine: 'm' }, 400, 'not of the form'],
    ['/v1/fence/check', { token: 'v1:a/b:0:1:1', machine: 'm' }, 400, 'follows only'],
    ['/v1/fence/check', () => ({ token: token() }), 400, 'body.machine'],
    ['/v1/fence/check', () => ({ token: token(), machine: 'm'.repeat(1025) }), 413, 'machine is longer'],
    ['/v1/shards/x/released', '', 400, 'expected a shard id'],
    ['/v1/shards/0/released', '', 409, 'keeps shard 0'],
    ['/v1/unreachable', { pod: 'nobody' }, 404, 'no member'],
    ['/v1/SECRET', undefined, 404, 'no GET route'],
  ])('case %#', async (path, body, status, cause) => {
    const answer = await call(a.url + path, typeof body === 'function' ? body() : body);
    expect(answer).toMatchObject({
      status,
      body: { status, class: 'permanent', detail: expect.stringContaining(cause) },
    });
    expect(answer.headers['content-type']).toContain('application/problem+json');
    expect(JSON.stringify(answer.body) + a.sidecar.stdout).not.toContain('SECRET');
  });
});

test('event streams are limited in number', async () => {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const url = `${b.url}/v1/events?observe=true`;
  await Promise.all(Array.from({ length: 64 }, () => serverSentEvents(url, stop.signal).next()));
  expect(await call(url)).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1' },
    body: { code: 'overloaded' },
  });
});

test('the peer port serves probes and metrics, and none of the app API', async () => {
  expect((await call(`${a.peerUrl}/healthz`)).status).toBe(200);
  expect((await call(`${set.operators[0].url}/healthz`)).status).toBe(200);
  expect(await metric(a.peerUrl, 'shardset_sidecar_held_shards')).toBe(8);
  for (const { method, path } of Object.values(OPERATIONS)) {
    expect((await call(a.peerUrl + path.replace('{id}', '0'), undefined, { method })).status).toBe(404);
  }
  for (const { logs } of [a.sidecar, set.operators[0]])
    expect(logs[0]).toMatchObject({ level: 'info', msg: 'listening' });
});
