import { once } from 'node:events';
import { describe, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { call, metric, until } from '../support/http.js';
import { drain, keysOn, PATIENT, useManySets } from '../support/many-sets.js';
import { rawRequest } from '../support/scripted-app.js';
import { StateApp } from '../support/state-app.js';
import { flood, read } from '../support/streams.js';

vi.setConfig({ maxConcurrency: 6 });
const context = useManySets();

/** The state has the last tenth of this time. */
const MOVING = { timeoutSeconds: 20, transfer: {} };

/** Pod a has the one shard, and b none. The test answers the calls under /hold itself. */
async function start(task, spec = {}, options = {}) {
  const [set, app] = [await context.setFor(task), new StateApp()];
  app.faults.call = ({ url }) => url.startsWith('/hold');
  const add = (name) => set.addPod(name, { handler: app.handlerFor(name), ...options });
  const [a, b] = await Promise.all([add('a'), add('b')]);
  await set.create({ shards: 1, ...PATIENT, maintenance: { moves: [{ shard: 0, pod: 'a' }] }, ...spec });
  await until('the grant', async () => (await a.heldShards()).length === 1);
  await set.converged();
  const hit = async (key, headers) =>
    JSON.parse((await call(`${b.url}/v1/route/${key}/hit`, '', { headers })).body);
  const begin = async (key, { write = (outgoing) => outgoing.end(), ...options } = {}) => {
    const url = `/hold/${app.log.length}`;
    const { outgoing, response } = rawRequest(b.url, `/v1/route/${key}${url}`, options);
    write(outgoing);
    await until('the call', () => app.log.some((made) => made.url === url));
    return { answer: response, ...app.log.find((made) => made.url === url) };
  };
  const move = () => set.edit({ maintenance: { moves: [{ shard: 0, pod: 'b' }] } });
  const untilPostponed = () => until('the postponement', async () => (await set.status()).postponed === '0');
  const untilShut = () => until('the shard to shut', async () => (await a.heldShards()).length === 0);
  const untilMoved = () => until('the move', async () => (await b.heldShards()).length === 1);
  return { set, app, a, b, hit, begin, move, untilPostponed, untilShut, untilMoved };
}

const takeHold = (pod, key, more) => call(`${pod.url}/v1/holds`, { key, ...more });
const renew = (pod, { id }, body = {}) => call(`${pod.url}/v1/holds/${id}/renew`, body);
const endHold = (pod, { id }) => call(`${pod.url}/v1/holds/${id}`, undefined, { method: 'DELETE' });
const ended = (pod, reason) => metric(pod.peerUrl, `shardset_sidecar_holds_ended_total{reason="${reason}"}`);

describe.concurrent('a shard with a stream in it', () => {
  test.for([
    ['a drain', {}],
    ['a drain with transfer', { transfer: {} }],
  ])('serves every key through %s, and moves when the stream has ended', async ([, handoff], task) => {
    const { set, a, hit, begin } = await start(task, { handoff: { ...PATIENT.handoff, ...handoff } });
    const { answer, response } = await begin('talker');
    response.write('one ');
    const reader = read(await answer);
    const drained = drain(a);
    await until('the mark', async () => (await set.status()).counts.moving === 1);
    task.expect([await hit('idle'), await hit('talker')]).toMatchObject([{ pod: 'a' }, { pod: 'a' }]);
    response.end('two');
    task.expect(await reader.ended).toEqual({ text: 'one two', isComplete: true });
    task.expect((await drained).body).toEqual({ drained: true });
    task.expect(await hit('idle')).toEqual({ pod: 'b', count: handoff.transfer ? 2 : 1 });
  });

  test('is not cut by a move that has no deadline, though the timeout has passed', async (task) => {
    const { set, a, hit, begin, move, untilPostponed, untilMoved } = await start(task, {
      handoff: { timeoutSeconds: 1 },
    });
    const { answer, response } = await begin('talker');
    response.write('one ');
    const reader = read(await answer);
    await move();
    await untilPostponed();
    task.expect(await set.condition('Balanced')).toMatchObject({ reason: 'Postponed' });
    task.expect(await metric(a.peerUrl, 'shardset_sidecar_busy_shards')).toBe(1);
    task.expect((await hit('idle')).pod).toBe('a');
    response.end('two');
    await untilMoved();
    task.expect(await reader.ended).toEqual({ text: 'one two', isComplete: true });
    task.expect((await set.status()).moves[0]).toMatchObject({ from: 'a', reason: 'move' });
  });

  test('takes only the keys with work once its deadline nears, and counts what it cuts', async (task) => {
    const { a, b, hit, begin, untilShut } = await start(task, {
      handoff: MOVING,
    });
    const { answer, response } = await begin('talker');
    response.write('one ');
    const reader = read(await answer);
    const drained = drain(a);
    await untilShut();
    const idle = hit('idle');
    task.expect(await hit('talker')).toEqual({ pod: 'a', count: 1 });
    task.expect(await idle).toEqual({ pod: 'b', count: 1 });
    task.expect(await reader.ended).toEqual({ text: 'one ', isComplete: false });
    task.expect((await drained).body).toEqual({ drained: true });
    task.expect(await hit('talker')).toEqual({ pod: 'b', count: 2 });
    task.expect(await metric(a.peerUrl, 'shardset_sidecar_calls_cut_total')).toBe(1);
    task.expect(await metric(b.peerUrl, 'shardset_sidecar_calls_cut_total')).toBe(0);
  });
});

test.concurrent('overlapping short calls do not keep a shard from moving, and none is lost', async (task) => {
  const { app, hit, move, untilMoved } = await start(task, { handoff: { ...PATIENT.handoff, transfer: {} } });
  // Sixteen callers whose calls overlap leave the shard no quiet moment.
  app.faults.call = () => new Promise((resolve) => setTimeout(resolve, 100 + 50 * Math.random(), false));
  let hasMoved = false;
  const counts = [];
  const keepCalling = async () => {
    while (!hasMoved) counts.push((await hit('k')).count);
  };
  const callers = Array.from({ length: 16 }, keepCalling);
  await until('calls', () => counts.length > 32);
  await move();
  await untilMoved();
  hasMoved = true;
  await Promise.all(callers);
  task.expect(counts.sort((x, y) => x - y)).toEqual(counts.map((_, index) => index + 1));
});

describe.concurrent('state moves warm past a caller that', () => {
  const MIB = Buffer.alloc(1024 * 1024);
  test.for([
    [
      'stops reading a download',
      async (begin) => {
        const { response } = await begin('k', { method: 'GET' });
        flood(response.writeHead(200, { 'content-length': 1e12 }), () => MIB);
      },
    ],
    [
      'stops sending an upload',
      (begin) =>
        begin('k', { headers: { 'content-length': 1e6 }, write: (outgoing) => outgoing.write('half') }),
    ],
  ])('%s', async ([, stall], task) => {
    const { a, hit, begin } = await start(task, { handoff: MOVING });
    await hit('k');
    await stall(begin);
    task.expect((await drain(a)).body).toEqual({ drained: true });
    task.expect(await hit('k')).toEqual({ pod: 'b', count: 2 });
  });
});

test.concurrent('in an ordered set, a late nested call is not held up behind one that waits for the handoff', async (task) => {
  const spec = { routing: { ordered: true }, handoff: MOVING };
  const { a, b, hit, begin, untilShut } = await start(task, spec);
  const { response, headers } = await begin('caller');
  const drained = drain(a);
  await untilShut();
  // By now the shard has stopped guessing that a call in flight may need just any nested call.
  const { deadlineInMs, id } = (await takeHold(a, 'caller')).body;
  await until('late', async () => (await renew(a, { id })).body.deadlineInMs < deadlineInMs / 4);
  await endHold(a, { id });
  const stranger = hit('k', { 'shardset-chain': '..stranger' });
  await until(
    'it to wait',
    async () => (await metric(b.peerUrl, 'shardset_sidecar_route_retries_total')) > 0,
  );
  task
    .expect(await hit('k', { 'shardset-chain': headers['shardset-chain'] }))
    .toEqual({ pod: 'a', count: 2 });
  response.end();
  task.expect((await stranger).count).toBe(1);
  task.expect((await drained).body).toEqual({ drained: true });
  task.expect(await hit('k')).toEqual({ pod: 'b', count: 3 });
});

describe.concurrent('a WebSocket', () => {
  async function connect(task, handoff) {
    const pods = await start(task, { handoff });
    const server = new WebSocketServer({ server: pods.a.server.server });
    server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
    const socket = new WebSocket(`${pods.b.url.replace('http', 'ws')}/v1/route/room/ws`);
    await once(socket, 'open');
    return { ...pods, socket, closed: once(socket, 'close').then(([code]) => code) };
  }

  test('is closed by a move, unless the set waits for it', async (task) => {
    const { move, untilMoved, closed } = await connect(task, PATIENT.handoff);
    await move();
    await untilMoved();
    task.expect(await closed).toBe(1012);
  });

  test('that is waited for postpones a move, and is closed cleanly at a deadline', async (task) => {
    const { a, move, untilPostponed, socket, closed } = await connect(task, {
      timeoutSeconds: 2,
      waitForWebSockets: true,
    });
    await move();
    await untilPostponed();
    socket.send('still here');
    task.expect(`${(await once(socket, 'message'))[0]}`).toBe('still here');
    task.expect((await drain(a)).body).toEqual({ drained: true });
    task.expect(await closed).toBe(1012);
  });
});

describe.concurrent('a hold', () => {
  test('keeps its shard in service until it is ended, and only the owner gets one', async (task) => {
    const { expect } = task;
    const { a, b, hit, move, untilPostponed, untilMoved } = await start(task);
    expect((await takeHold(b, 'match')).body).toMatchObject({ code: 'not_owner' });
    const { body: hold } = await takeHold(a, 'match');
    expect(hold).toEqual({ id: expect.any(String), ...(await a.heldShards())[0] });
    await move();
    await untilPostponed();
    expect((await renew(a, hold)).body).toEqual(hold);
    expect((await hit('idle')).pod).toBe('a');
    expect((await endHold(a, hold)).body).toEqual({ lasted: true });
    await untilMoved();
    expect((await endHold(a, hold)).body).toEqual({ lasted: false });
    expect(await renew(a, hold)).toMatchObject({ status: 410, body: { code: 'hold_ended' } });
  });

  test('ends with its lifetime, and refuses one that makes no sense', async (task) => {
    const { expect } = task;
    const { a, move, untilMoved } = await start(task);
    for (const lifetimeSeconds of [0, -1, 86_401, '5'])
      expect((await takeHold(a, 'k', { lifetimeSeconds })).body).toMatchObject({
        code: 'bad_request',
        detail: expect.stringContaining('lifetimeSeconds'),
      });
    expect((await takeHold(a, '')).body.detail).toBe('key is empty');
    const { body: hold } = await takeHold(a, 'k', { lifetimeSeconds: 3600 });
    await move();
    await renew(a, hold, { lifetimeSeconds: 0.2 });
    await untilMoved();
    expect(await ended(a, 'lifetime')).toBe(1);
  });

  test("is told of a leaving pod's deadline, and the state moves after it", async (task) => {
    const { expect } = task;
    const { a, hit } = await start(task, { handoff: MOVING });
    await hit('match');
    const { body: hold } = await takeHold(a, 'match');
    const drained = drain(a);
    await expect.poll(async () => (await renew(a, hold)).body.deadlineInMs).toBeLessThanOrEqual(18_000);
    expect((await drained).body).toEqual({ drained: true });
    expect(await ended(a, 'deadline')).toBe(1);
    expect(await hit('match')).toEqual({ pod: 'b', count: 2 });
  });

  test("ends when the app's port closes", async (task) => {
    const { a, untilMoved } = await start(task);
    await takeHold(a, 'k');
    await a.server.close();
    await untilMoved();
    task.expect(await ended(a, 'app_lost')).toBe(1);
  });

  test('ends with the last event stream of a worker that has no port', async (task) => {
    const set = await context.setFor(task);
    const worker = await set.addPod('worker');
    await set.create({ shards: 1, ...PATIENT });
    await set.converged();
    const stream = new AbortController();
    await fetch(`${worker.url}/v1/events`, { signal: stream.signal });
    await takeHold(worker, (await keysOn(worker, 1))[0]);
    stream.abort();
    await task.expect.poll(() => ended(worker, 'app_lost')).toBe(1);
  });
});
