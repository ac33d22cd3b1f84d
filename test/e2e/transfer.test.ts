import { createHash, randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { explanationLines, explainShard } from '../../ui/rules/explain-shard.js';
import { shardOf } from '../../core/keys/hash.js';
import { readAssignments } from '../../core/resource/assignments.js';
import { call, metric, until } from '../support/http.js';
import { drain, undrain, useManySets } from '../support/many-sets.js';
import { StateApp } from '../support/state-app.js';

const context = useManySets();

async function start(set, names, spec, { path, ...options } = {}) {
  const app = new StateApp(path);
  const add = (name) => set.addPod(name, { handler: app.handlerFor(name), ...options });
  const pods = await Promise.all(names.map(add));
  await set.create({ failover: { leaseSeconds: 60 }, ...spec });
  return { app, add, pods };
}

const hit = (pod, key, headers) => call(`${pod.url}/v1/route/${key}/hit`, '', { headers });
const countOf = async (pod, key) => JSON.parse((await hit(pod, key)).body).count;
const storyIn = async (set, shard) => explainShard(readAssignments(await set.read()), shard);

function keyIn(shard, shards) {
  for (let index = 0; ; index++) if (shardOf(`k${index}`, shards, 'murmur2') === shard) return `k${index}`;
}

describe('one shard, moved back and forth', () => {
  const MAX_BYTES = 4 * 1024 * 1024;
  let set, app, pods, from, to;

  /** Resolves to how the grant began. */
  async function move() {
    await set.edit({ maintenance: { moves: [{ shard: 0, pod: to.name }] } });
    let story;
    await until(
      'the move',
      async () => (story = await storyIn(set, 0)).owner?.pod === to.name && story.start,
    );
    await until('the old DELETE', () => app.historyOf(from.name, 0).at(-1) === 'DELETE');
    return story.start.result;
  }

  beforeAll(async () => {
    set = await context.sharedSet();
    const transfer = { path: '/internal/state', maxBytes: '4Mi' };
    const spec = { shards: 1, handoff: { transfer }, ingress: { keyFrom: [{ query: 'key' }] } };
    ({ app, pods } = await start(set, ['a', 'b'], spec, { path: transfer.path, app: 'attached' }));
    await set.converged();
  });

  beforeEach(async () => {
    app.faults = {};
    await set.editEverywhere({ handoff: { timeoutSeconds: 30 } });
    const { pod } = JSON.parse((await hit(pods[0], 'k')).body);
    [from, to] = pod === 'a' ? pods : pods.toReversed();
    return () => void (app.log = []);
  });

  test('its first grant begins with a DELETE', async () => {
    expect(app.historyOf(from.name, 0)).toEqual(['DELETE', 'call']);
    expect(app.historyOf(to.name, 0)).toEqual([]);
    await expect.poll(async () => (await storyIn(set, 0)).start?.result).toBe('first');
  });

  test('its state and its label arrive before any call and before acquired, and the old pod then forgets it', async () => {
    const before = await countOf(from, 'k');
    let letIn;
    app.faults.PUT = () => new Promise((resolve) => (letIn = resolve));
    const moving = move();
    await until('the PUT', () => letIn);
    const waiting = [countOf(from, 'k'), countOf(to, 'k')];
    await expect.poll(async () => (await storyIn(set, 0)).blockedBy).toContain(`state from ${from.name}`);
    expect(await to.heldShards()).toEqual([]);
    expect(app.historyOf(from.name, 0)).toEqual(['call', 'GET']);
    letIn();

    expect(await moving).toBe('warm');
    expect((await Promise.all(waiting)).sort((a, b) => a - b)).toEqual([before + 1, before + 2]);
    expect(app.historyOf(from.name, 0)).toEqual(['call', 'GET', 'DELETE']);
    expect(app.historyOf(to.name, 0)).toEqual(['PUT', 'call']);
    const { epoch } = await storyIn(set, 0);
    expect(app.log.find(({ method }) => method === 'PUT').headers).toMatchObject({
      'content-type': 'application/x-counts; v=1',
      'content-length': expect.any(String),
      'shardset-epoch': `${epoch}`,
    });
    expect(from.events.findLast(({ type }) => type === 'releasing').transfer).toBe(true);
    expect(await metric(to.peerUrl, 'shardset_sidecar_shard_starts_total{result="warm"}')).toBe(1);
    expect((await set.status()).transfers).toBeUndefined();
  });

  test('the GET waits for the calls in flight', async () => {
    let finish;
    app.faults.call = () => new Promise((resolve) => (finish = resolve));
    const slow = countOf(to, 'slow');
    await until('the call', () => finish);
    app.faults = {};
    const moving = move();
    await expect.poll(async () => (await set.status()).postponed).toBe('0');
    expect(app.historyOf(from.name, 0)).toEqual(['call']);
    finish();
    expect(await slow).toBe(1);
    expect(await moving).toBe('warm');
    expect(await countOf(from, 'slow')).toBe(2);
  });

  test.each([
    ['with a length', (response, bytes) => response.end(bytes)],
    [
      'in chunks',
      (response, bytes) => response.write(bytes.subarray(0, 9)) + response.end(bytes.subarray(9)),
    ],
  ])('any bytes up to maxBytes arrive as they are: %s', async (_how, send) => {
    const bytes = randomBytes(MAX_BYTES);
    const digest = (all) => createHash('sha256').update(all).digest('hex');
    let got;
    app.faults.GET = ({ response }) => {
      send(response, bytes);
      return true;
    };
    app.faults.PUT = async ({ request, response }) => {
      got = await buffer(request);
      return response.end();
    };
    expect(await move()).toBe('warm');
    expect(digest(got)).toBe(digest(bytes));
  });

  const answers =
    (status) =>
    ({ response }) =>
      response.writeHead(status).end();
  const breaksOff =
    (headers) =>
    async ({ response }) => {
      response.writeHead(200, headers).write('{"k":');
      await until('the PUT', () => app.log.some(({ method }) => method === 'PUT'));
      return response.destroy();
    };
  test.each([
    ['none', 'has no such route', { GET: answers(404) }],
    ['get_failed', 'fails the GET', { GET: answers(500) }],
    [
      'get_failed',
      'ends its answer only by closing',
      { GET: ({ request }) => request.socket.end('HTTP/1.0 200 OK\r\n\r\n{}') },
    ],
    [
      'too_large',
      'declares too much',
      { GET: ({ response }) => response.end(Buffer.alloc(MAX_BYTES + 1, ' ')) },
    ],
    [
      'too_large',
      'streams too much',
      {
        GET: ({ response }) => {
          response.write('{}');
          return response.end(Buffer.alloc(MAX_BYTES, ' '));
        },
      },
    ],
    ['cut_short', 'breaks off in a chunk', { GET: breaksOff({}) }],
    ['cut_short', 'breaks off before its length', { GET: breaksOff({ 'content-length': 99 }) }],
    ['cut_short', 'breaks off after an early yes', { GET: breaksOff({}), PUT: answers(204) }],
    ['refused', 'refuses the format', { PUT: answers(415) }],
    ['refused', 'drops the PUT', { PUT: ({ response }) => response.destroy() }],
    ['late', 'never answers the GET', { GET: () => true }],
    ['late', 'never answers the PUT', { PUT: () => true }],
  ])('the start is cold (%s) when an app %s', async (result, _what, faults) => {
    if (result === 'late') await set.editEverywhere({ handoff: { timeoutSeconds: 3 } });
    const series = `shardset_sidecar_shard_starts_total{result="${result}"}`;
    const before = await metric(to.peerUrl, series);
    app.memory.get(to.name).set(0, { k: 1000 });
    app.faults = faults;
    expect(await move()).toBe(result);

    expect(await countOf(from, 'k')).toBe(1);
    expect(app.historyOf(to.name, 0).filter((method) => method !== 'PUT')).toEqual(['DELETE', 'call']);
    expect(await metric(to.peerUrl, series)).toBe(before + 1);
    expect(explanationLines(await storyIn(set, 0))).toContainEqual(
      expect.stringMatching(/^Started: +cold, because/),
    );
    const hasEvent = async () =>
      (await set.events()).some(
        ({ reason, message }) => reason === 'ColdStart' && message.includes(`(${result})`),
      );
    await expect.poll(hasEvent).toBe(result !== 'none');
  });

  test("the app's reason for a failed GET is logged, and the drain says that state was lost", async () => {
    app.faults.GET = ({ response }) => response.writeHead(500).end('the grant lapsed');
    await set.edit({ maintenance: null });
    expect((await drain(from)).body).toEqual({ drained: true, withoutState: 1 });
    await undrain(from);
    await expect.poll(() => from.sidecar.stdout).toContain('the GET was answered 500: the grant lapsed');
    app.faults = {};
    expect((await drain(to)).body).toEqual({ drained: true });
    await undrain(to);
  });

  test.each([
    ['DELETE', 200],
    ['GET', 404],
    ['PUT', 415],
  ])(
    'an app that answers a %s with %i, and sends the body later, keeps its connection',
    async (method, status) => {
      const bodies = [];
      const answerInTwoWrites = async (request, response) => {
        await buffer(request);
        response.writeHead(status, { 'content-length': 2 }).flushHeaders();
        // The sidecar has read the head by the time that it answers something else.
        await Promise.all(pods.map((pod) => pod.heldShards()));
        const isOpen = !request.socket.destroyed;
        response.end('{}');
        return isOpen;
      };
      app.faults[method] = ({ request, response }) => bodies.push(answerInTwoWrites(request, response));
      await move();
      expect(new Set(await Promise.all(bodies))).toEqual(new Set([true]));
    },
  );

  test('an app that has no state after its event stream broke may have dropped it, so that is a loss', async () => {
    const stream = new AbortController();
    await fetch(`${from.url}/v1/events?client=gone`, { signal: stream.signal });
    stream.abort();
    app.faults.GET = answers(404);
    expect(await move()).toBe('not_offered');
    await expect.poll(() => from.sidecar.stdout).toContain('an event stream broke');
  });

  test('an app that says that parts were lost keeps the rest, and the loss is an Event', async () => {
    const before = await countOf(from, 'k');
    app.faults.PUT = ({ response }) => void response.setHeader('shardset-incomplete', 2);
    expect(await move()).toBe('incomplete');
    expect(await countOf(from, 'k')).toBe(before + 1);
    await expect.poll(() => to.sidecar.logs).toContainEqual(expect.objectContaining({ lostParts: '2' }));
    await expect
      .poll(() => set.events())
      .toContainEqual(
        expect.objectContaining({ reason: 'ColdStart', message: expect.stringContaining('(incomplete)') }),
      );
  });

  test('a release that times out offers no state, since its call may still be changing it', async () => {
    await set.editEverywhere({ handoff: { timeoutSeconds: 1 } });
    app.faults.call = () => true;
    const hung = hit(from, 'hung');
    await until('the call', () => app.log.some(({ key }) => key === 'hung'));
    app.faults = {};
    const [result] = await Promise.all([move(), drain(from)]);
    await undrain(from);
    expect(result).toBe('not_offered');
    expect((await hung).status).toBe(502);
    expect(app.historyOf(from.name, 0)).toEqual(['call', 'DELETE']);
  });

  test('a shard is not served until its app has taken the DELETE', async () => {
    app.faults = { GET: answers(404), DELETE: (made) => made.pod === to.name && answers(500)(made) };
    const moving = move();
    await until('a repeat', () => app.historyOf(to.name, 0).length >= 2);
    const waiting = countOf(from, 'k');
    await until('another', () => app.historyOf(to.name, 0).length >= 4);
    expect(app.historyOf(to.name, 0)).not.toContain('call');
    app.faults = {};
    expect(await waiting).toBe(1);
    expect(await moving).toBe('none');
  });

  test('a repeat is not run twice, though the state does not arrive', async () => {
    const headers = { 'idempotency-key': 'once' };
    const first = await hit(to, 'k', headers);
    app.faults.GET = answers(500);
    expect(await move()).toBe('get_failed');
    expect(await hit(from, 'k', headers)).toMatchObject({
      body: first.body,
      headers: { 'shardset-replayed': 'true' },
    });
    expect((await call(`${from.url}/v1/route/k/other`, '', { headers })).status).toBe(422);
    expect(app.historyOf(to.name, 0)).toEqual(['DELETE']);
  });

  test("neither a stranger at the door nor one on the peer port can reach a shard's state", async () => {
    expect((await call(`${from.ingressUrl}/Internal//state/0?key=k`)).status).toBe(404);
    let letIn;
    app.faults.PUT = () => new Promise((resolve) => (letIn = resolve));
    const moving = move();
    await until('the PUT', () => letIn);
    const headers = { 'shardset-epoch': `${(await storyIn(set, 0)).epoch}` };
    for (const [method, part] of [
      ['GET', 'state'],
      ['GET', 'records'],
      ['DELETE', 'offer'],
    ])
      expect(
        (await call(`${from.peerUrl}/v1/peer/transfer/0/${part}`, undefined, { method, headers })).status,
      ).toBe(403);
    letIn();
    expect(await moving).toBe('warm');
  });

  test('state passes over a pod that was granted the shard and never acted, even back to where it came from', async () => {
    const before = await countOf(from, 'k');
    app.faults.PUT = ({ pod }) => pod === to.name;
    await set.edit({ maintenance: { moves: [{ shard: 0, pod: to.name }] } });
    await until('the PUT', () => app.historyOf(to.name, 0).includes('PUT'));
    await set.edit({ maintenance: { moves: [{ shard: 0, pod: from.name }] } });
    expect(await countOf(to, 'k')).toBe(before + 1);
    expect(app.historyOf(from.name, 0)).toEqual(['call', 'GET', 'GET', 'PUT', 'call']);
    await expect.poll(() => app.historyOf(to.name, 0)).toEqual(['PUT', 'DELETE']);
  });
});

test('a leaving pod moves a few shards at a time, serves the others meanwhile, and stays until all are taken', async () => {
  const set = await context.newSet();
  const { app, pods } = await start(set, ['a', 'b'], {
    shards: 24,
    handoff: { timeoutSeconds: 120, transfer: {} },
  });
  const [a, b] = pods;
  await set.converged();
  const shards = (await a.heldShards()).map(({ shard }) => shard);
  for (const shard of shards) await countOf(b, keyIn(shard, 24));

  const held = new Map();
  app.faults.GET = ({ shard }) => new Promise((resolve) => held.set(shard, resolve));
  const leaving = a.terminate();
  await expect.poll(() => held.size).toBe(4);
  const waiting = shards.filter((shard) => !held.has(shard));
  for (const shard of waiting)
    expect(JSON.parse((await hit(b, keyIn(shard, 24))).body)).toEqual({ pod: 'a', count: 2 });
  expect(held.size).toBe(4);

  // One shard's bytes hold up no other's.
  const [slow, ...rest] = held.keys();
  app.faults = {};
  for (const shard of rest) held.get(shard)();
  await expect.poll(async () => (await b.heldShards()).length).toBe(23);
  expect(a.sidecar.alive).toBe(true);
  held.get(slow)();
  expect(await leaving).toEqual({ drained: true, code: 0 });
  for (const shard of shards)
    expect(await countOf(b, keyIn(shard, 24))).toBe(waiting.includes(shard) ? 3 : 2);
  expect(app.memory.get('a').size).toBe(0);
});

test("counts stay exact while pods come and leave together, and a crash makes only its own pod's keys cold", async () => {
  const set = await context.newSet();
  const { add, pods } = await start(set, ['a', 'b', 'c'], { shards: 32, handoff: { transfer: {} } });
  const [a, b, c] = pods;
  await set.converged();
  const counts = new Map(Array.from({ length: 32 }, (_, shard) => [keyIn(shard, 32), 0]));
  let isOver = false;
  const callers = Promise.all(
    [...counts.keys()].map(async (key) => {
      while (!isOver) expect(await countOf(a, key)).toBe(counts.set(key, counts.get(key) + 1).get(key));
    }),
  );
  const changes = async () => {
    const [d, e] = await Promise.all([add('d'), add('e')]);
    await set.converged();
    await Promise.all([b, c, d].map((pod) => pod.terminate()));
    await set.converged();
    return e;
  };
  const [e] = await Promise.all([changes().finally(() => (isOver = true)), callers]);

  const lost = (await e.heldShards()).map(({ shard }) => keyIn(shard, 32));
  await e.sidecar.end('SIGKILL');
  await e.startSidecar();
  await set.converged();
  for (const [key, count] of counts) expect(await countOf(a, key)).toBe(lost.includes(key) ? 1 : count + 1);
  await expect
    .poll(async () => (await storyIn(set, shardOf(lost[0], 32, 'murmur2'))).start?.result)
    .toBe('failover');
});

test('the last pod waits for a successor that is starting, and not for one that does not exist', async () => {
  const set = await context.newSet();
  const spec = {
    shards: 8,
    handoff: { timeoutSeconds: 3600, transfer: {} },
    placement: { restartGraceSeconds: 600 },
  };
  const { app, pods } = await start(set, ['a'], spec);
  await set.converged();
  await countOf(pods[0], 'k');
  const b = await set.addPod('b', { handler: app.handlerFor('b') });
  await set.converged();
  await pods[0].terminate();
  expect(await countOf(b, 'k')).toBe(2);

  const c = await set.addPod('c', { handler: app.handlerFor('c'), isReady: false });
  const leaving = b.terminate();
  await expect.poll(async () => (await set.status()).counts.unassigned).toBe(4);
  await c.report({ conditions: [{ type: 'Ready', status: 'True' }] });
  expect(await leaving).toEqual({ drained: true, code: 0 });
  expect(await countOf(c, 'k')).toBe(3);
  expect(await c.terminate()).toEqual({ drained: true, withoutState: 8, code: 0 });
});

test('records wait behind no state: every repeat is answered from its record, though all GETs hang', async () => {
  const set = await context.newSet();
  const { app, pods } = await start(set, ['a', 'b'], {
    shards: 56,
    handoff: { timeoutSeconds: 4, transfer: {} },
  });
  const [a, b] = pods;
  await set.converged();
  const keys = (await a.heldShards()).map(({ shard }) => keyIn(shard, 56));
  const callAll = () => Promise.all(keys.map((key) => hit(b, key, { 'idempotency-key': 'once' })));
  await callAll();
  app.faults.GET = () => true;
  expect((await drain(a)).body).toEqual({ drained: true, withoutState: 28 });
  expect((await callAll()).map(({ headers }) => headers['shardset-replayed'])).toEqual(
    Array(28).fill('true'),
  );
  expect(app.log.filter(({ method }) => method === 'call')).toHaveLength(28);
});

test('without transfer, idempotency records still follow a planned move, and the app gets no new calls', async () => {
  const set = await context.newSet();
  const { app, pods } = await start(set, ['a', 'b'], { shards: 4 });
  const [a, b] = pods;
  await set.converged();
  const [key, headers] = [await set.keyOn(a), { 'idempotency-key': 'once' }];
  const first = await hit(b, key, headers);
  await a.terminate();
  expect(await hit(b, key, headers)).toMatchObject({
    body: first.body,
    headers: { 'shardset-replayed': 'true' },
  });
  expect(app.log.map(({ method }) => method)).toEqual(['call']);
  expect((await set.status()).starts).toBeUndefined();
});
