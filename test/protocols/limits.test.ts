import { once } from 'node:events';
import { connect } from 'node:net';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { MAX_COPIED_RESPONSE_BYTES, MAX_EVENT_STREAMS, MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import {
  MAX_PIPELINED_REQUESTS,
  MAX_STALLED_BYTES,
  UNAUTHENTICATED_LIMITS,
} from '../../core/routing/capacity.js';
import { startEmbedded } from '../support/embedded.js';
import { call } from '../support/http.js';
import { rawRequest, ScriptedApp } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const context = useControlPlane(startEmbedded);
const app = new ScriptedApp();
let set, owner, sender;

beforeAll(async () => {
  set = await context.sharedSet();
  [owner, sender] = await Promise.all([
    set.addPod('owner', { handler: app.handlerFor('owner'), flags: ['--max-calls=4', '--max-marks=2'] }),
    set.addProxy('sender', { flags: ['--buffer-bytes=4096'] }),
    set.startOperator(),
    set.create({ failover: { leaseSeconds: 300 } }),
  ]);
  await set.converged();
  expect((await route(sender)).status).toBe(200);
});

const head = (line, ...headers) => `${line} HTTP/1.1\r\n${['Host: a', ...headers].join('\r\n')}\r\n\r\n`;
const route = (pod, path = '/', options) =>
  call(`${pod.url}/v1/route/k${path}`, '', { reset: true, ...options });
const overloaded = (detail) => ({
  status: 503,
  headers: { 'retry-after': '1' },
  body: { code: 'overloaded', detail: expect.stringContaining(detail) },
});

/** A connection that sends `text` and then nothing more. */
async function open(url, text, { reads = true } = {}) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => undefined);
  onTestFinished(() => void socket.destroy());
  const connection = { socket, received: '' };
  if (reads) socket.setEncoding('latin1').on('data', (chunk) => (connection.received += chunk));
  await once(socket, 'connect');
  socket.write(text);
  return connection;
}

async function openMany(count, ...parameters) {
  const connections = [];
  // In batches that fit the listen backlog.
  while (connections.length < count) {
    const length = Math.min(100, count - connections.length);
    connections.push(...(await Promise.all(Array.from({ length }, () => open(...parameters)))));
  }
  return connections;
}

const stillOpen = (connections) => connections.filter(({ socket }) => !socket.closed).length;
const hasLogged = (pod, text) =>
  pod.sidecar.logs.some(({ level, msg }) => level === 'warn' && msg.includes(text));

describe('slow senders', () => {
  test('strangers who fill the peer port displace each other, and neither a peer nor a probe', async () => {
    const underWay = route(sender, '/hold/peer');
    const served = await app.arrival('/hold/peer');
    const strangers = await openMany(UNAUTHENTICATED_LIMITS.connections + 20, owner.peerUrl, 'GET /hea');
    await expect.poll(() => stillOpen(strangers)).toBeLessThanOrEqual(UNAUTHENTICATED_LIMITS.connections);
    expect(strangers.find(({ socket }) => socket.closed).received).toMatch(
      /^HTTP\/1.1 503 .*over 1024 connections are open/s,
    );

    expect((await call(`${owner.peerUrl}/healthz`, undefined, { reset: true })).status).toBe(200);
    expect((await route(sender)).body.pod).toBe('owner');
    served.response.end('done');
    expect((await underWay).body).toBe('done');
  });

  test.each([
    ['heads', `GET /healthz HTTP/1.1\r\nX: ${'x'.repeat(60_000)}`],
    ['bodies', head('POST /', 'Content-Type: text/plain', 'Content-Length: 60001') + 'x'.repeat(60_000)],
  ])('unfinished %s are cut off once they hold too much together', async (_part, text) => {
    const small = await open(sender.peerUrl, 'GET /healthz HTTP/1.1\r\n');
    const large = await openMany(200, sender.peerUrl, text);
    await expect.poll(() => stillOpen(large) * 60_000).toBeLessThanOrEqual(UNAUTHENTICATED_LIMITS.bytes);
    expect(large.find(({ socket }) => socket.closed).received).toContain(
      'slow senders and readers hold over',
    );
    small.socket.write('Host: a\r\n\r\n');
    await expect.poll(() => small.received).toContain('200 OK');
  });

  test('small bodies are charged before they arrive, and give their room back', async () => {
    // More than the key's share, which is half of 16 MiB.
    const slow = await openMany(140, sender.url, head('POST /v1/route/k/', 'Content-Length: 65536'));
    const post = () => route(sender, '/', { body: 'x'.repeat(65_536) });
    await expect.poll(post).toMatchObject(overloaded('bytes of calls that may be under way'));
    for (const { socket } of slow) socket.destroy();
    await expect.poll(async () => (await post()).body.length).toBe(65_536);
  });
});

test('answers that are not read are cut off once they hold too much together', async () => {
  // JSON spells each of these bytes with six, which makes an answer more than the kernel takes off our hands.
  const body = Buffer.alloc(MAX_HELD_BODY_BYTES, 1);
  for (let count = 1; count <= 8; count++) {
    const { socket } = await open(sender.url, head('GET /v1/broadcast/hold/unread'), { reads: false });
    (await app.arrival('/hold/unread', count)).response.end(body);
    await once(socket, 'readable');
  }
  await expect.poll(() => hasLogged(sender, `hold over ${MAX_STALLED_BYTES} bytes`)).toBe(true);
  expect((await route(sender)).body.pod).toBe('owner');
});

test('large answers that never finish stop being copied, and give their room back', async () => {
  const copier = await set.addProxy('copier', { handler: app.handlerFor('copier') });
  const token = await owner.token(0);
  const as = (name) => ({
    headers: { 'idempotency-key': name, 'shardset-machine': name, 'shardset-token': token },
  });
  const send = (name) => call(`${copier.url}/v1/guarded/local/hold/${name}`, '', as(name));
  const body = 'x'.repeat(MAX_HELD_BODY_BYTES);
  const answerSlowly = async (name) => {
    const { outgoing, response } = rawRequest(copier.url, `/v1/guarded/local/hold/${name}`, as(name));
    outgoing.end();
    const served = await app.arrival(`/hold/${name}`);
    served.response.write(body);
    let received = 0;
    const answer = (await response).on('data', ({ length }) => (received += length));
    await expect.poll(() => received, { interval: 5 }).toBe(body.length);
    return () => {
      served.response.end();
      return once(answer, 'end');
    };
  };
  const finishers = [];
  while (finishers.length <= MAX_COPIED_RESPONSE_BYTES / body.length)
    finishers.push(await answerSlowly(`slow${finishers.length}`));
  expect((await send('slow32')).body.code).toBe('answer_not_kept');
  for (const finish of finishers) await finish();
  expect((await send('slow31')).body).toBe(body);

  const finishLater = await answerSlowly('later');
  await finishLater();
  expect((await send('later')).body).toBe(body);
});

describe('pipelined requests', () => {
  const endless = head('GET /v1/events?observe=true');

  test('are answered in order', async () => {
    const paths = ['/v1/route/k/first', '/v1/nowhere', '/v1/route/k/last'];
    const connection = await open(sender.url, paths.map((path) => head(`GET ${path}`)).join(''));
    await expect.poll(() => connection.received).toMatch(/"\/first".*not_found.*"\/last"/s);
  });

  test('close their connection past the limit, and leave no event stream taken', async () => {
    const floods = await openMany(MAX_EVENT_STREAMS, sender.url, endless.repeat(MAX_PIPELINED_REQUESTS + 2));
    await expect.poll(() => stillOpen(floods)).toBe(0);
    expect(await sender.heldShards()).toEqual([]);
  });

  test('cannot upgrade a connection that is in use', async () => {
    const upgrade = head('GET /v1/route/k/', 'Connection: Upgrade', 'Upgrade: websocket');
    const connection = await open(sender.url, endless + upgrade);
    await expect.poll(() => stillOpen([connection])).toBe(0);
    expect((await call(`${sender.peerUrl}/healthz`)).status).toBe(200);
  });
});

describe('past --max-calls', () => {
  test('calls are refused, though their callers have left, while the rest of the API answers', async () => {
    const served = [];
    // One key's share of 4 is 2.
    for (let index = 1; index <= 2; index++) {
      const headers = { 'idempotency-key': `${index}` };
      const { outgoing } = rawRequest(owner.url, '/v1/route/k/hold/left', { headers });
      outgoing.end('body');
      served.push(await app.arrival('/hold/left', index));
      outgoing.destroy();
    }
    for (const pod of [sender, owner])
      expect(await route(pod)).toMatchObject(overloaded('its share of the 4 calls that may be under way'));
    expect(await owner.token(0)).toMatch(/^v1:/);
    for (const { response } of served) response.end();
    await expect.poll(async () => (await route(sender)).body.pod).toBe('owner');
  });

  test('twice as many connections may carry calls, and no more', async () => {
    const idle = [];
    while (idle.length < 8) {
      const connection = await open(owner.url, head('GET /v1/route/k/'));
      await expect.poll(() => connection.received).toContain('200 OK');
      idle.push(connection);
    }
    expect(await route(owner)).toMatchObject(overloaded('8 connections for calls are open'));
    idle[0].socket.destroy();
    await expect.poll(async () => (await route(owner)).status).toBe(200);
  });
});

test('past --max-marks a new machine is refused, until its room is freed by a new epoch of another shard', async () => {
  const check = async (shard, machine) => owner.check(await owner.token(shard), machine);
  for (const machine of ['a', 'b']) expect((await check(0, machine)).status).toBe(200);
  expect(await check(1, 'c')).toMatchObject({
    status: 507,
    body: { code: 'too_many_marks', detail: expect.stringContaining('--max-marks') },
  });
  expect((await check(0, 'a')).status).toBe(200);
  await expect.poll(() => hasLogged(owner, 'limit of 2 marks')).toBe(true);

  await call(`${owner.url}/v1/drain`, '');
  await call(`${owner.url}/v1/drain`, undefined, { method: 'DELETE' });
  await set.converged();
  expect((await check(1, 'c')).status).toBe(200);
});
