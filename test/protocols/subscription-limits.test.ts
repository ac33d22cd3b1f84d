import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { keysOn, PATIENT, useManySets } from '../support/many-sets.js';
import { Pile } from '../support/pile.js';
import { ScriptedApp } from '../support/scripted-app.js';
import { beginAnswer, EVENT_STREAM } from '../support/streams.js';

const MAX_CALLS = 12;
const MAX_SUBSCRIPTIONS = 90;
const EVENT_STREAM_COST = 3;
const OVERLOADED = '503 overloaded';

const context = useManySets();
const app = new ScriptedApp();
/** The app's end of every upgrade that it has been asked for. */
const upgrades = [];
let owner, peer, slow, keys;

beforeAll(async () => {
  const set = await context.sharedSet();
  const flags = [`--max-calls=${MAX_CALLS}`, `--max-subscriptions=${MAX_SUBSCRIPTIONS}`];
  [owner, peer, slow] = await Promise.all(
    ['owner', 'peer', 'slow'].map((name) => set.addPod(name, { handler: app.handlerFor(name), flags })),
  );
  const { server } = owner.server;
  server.on('upgrade', (_request, socket) => upgrades.push(socket));
  new WebSocketServer({ server }).on('connection', (socket) =>
    socket.on('message', (data) => socket.send(data)).on('error', () => undefined),
  );
  await set.create({ shards: 12, ...PATIENT });
  await set.converged();
  keys = await keysOn(owner, 30);
});

describe.each(['its own pod', 'a peer'])('for keys of %s', (where) => {
  const from = () => (where === 'a peer' ? peer : owner);
  const [sockets, streams, piles] = [[], [], []];

  async function closeAll() {
    for (const socket of sockets.splice(0)) socket.terminate();
    for (const { outgoing } of streams.splice(0)) outgoing.destroy();
    for (const pile of piles.splice(0)) await pile.release();
    await expect.poll(() => upgrades.every(({ closed }) => closed)).toBe(true);
    await expect.poll(() => app.calls.every(({ closed }) => closed)).toBe(true);
  }
  afterEach(closeAll);

  /** Returns `open`, or the refusal. */
  function open(key) {
    const socket = new WebSocket(`${from().url}/v1/route/${key}/`);
    return new Promise((resolve) => {
      socket.on('error', ({ message }) => resolve(message));
      socket.on('open', () => {
        sockets.push(socket);
        resolve('open');
      });
      socket.on('unexpected-response', (_request, { statusCode, headers }) => {
        resolve(`${statusCode} ${headers['shardset-error']}`);
        socket.terminate();
      });
    });
  }

  /** Opens WebSockets until one is refused, and returns how many opened. */
  async function fill(someKeys) {
    const before = upgrades.length;
    let count = 0;
    let outcome = await open(someKeys[0]);
    while (outcome === 'open' && ++count <= MAX_SUBSCRIPTIONS)
      outcome = await open(someKeys[count % someKeys.length]);
    expect(outcome).toBe(OVERLOADED);
    expect(upgrades.length - before, 'upgrades that the app saw').toBe(count);
    return count;
  }

  async function pileOn(someKeys) {
    const pile = new Pile(app);
    piles.push(pile);
    const callFor = (index) => ({ from: from(), to: `/v1/route/${someKeys[index % someKeys.length]}` });
    await pile.add(MAX_CALLS + 2, callFor);
    expect([...new Set(pile.outcomes)]).toEqual([OVERLOADED]);
    return pile;
  }

  async function roomForCalls() {
    const pile = await pileOn(keys);
    const { size } = pile;
    await pile.release();
    return size;
  }

  async function expectEcho(socket) {
    const message = randomUUID();
    socket.send(message);
    expect(`${(await once(socket, 'message'))[0]}`).toBe(message);
  }

  test('open WebSockets take no room from calls, nor from their connections', async () => {
    const room = await roomForCalls();
    for (let count = 0; count < 4 * MAX_CALLS; count++) expect(await open(keys[0])).toBe('open');
    expect(await roomForCalls()).toBe(room);
    await Promise.all(sockets.map(expectEcho));
  });

  test('calls that pile up for another pod do not stop a WebSocket from opening', async () => {
    await pileOn(await keysOn(slow, 8));
    for (let count = 0; count < MAX_CALLS; count++) expect(await open(keys[0])).toBe('open');
    await Promise.all(sockets.map(expectEcho));
  });

  test("one key's WebSockets take about 8/9 of --max-subscriptions, and all their room comes back", async () => {
    const count = await fill([keys[0]]);
    expect(count / MAX_SUBSCRIPTIONS).toBeGreaterThanOrEqual(0.85);
    expect(count / MAX_SUBSCRIPTIONS).toBeLessThanOrEqual(0.92);
    expect(await open(keys[1])).toBe('open');
    await closeAll();
    expect(await fill([keys[0]])).toBe(count);
  });

  test('past --max-subscriptions an upgrade is refused before the app sees it, and calls go on', async () => {
    const room = await roomForCalls();
    const count = await fill(keys);
    expect(count / MAX_SUBSCRIPTIONS).toBeGreaterThanOrEqual(0.85);
    expect(count).toBeLessThanOrEqual(MAX_SUBSCRIPTIONS);
    expect(await roomForCalls()).toBe(room);
  });

  test('past --max-subscriptions an event stream is refused and closed, and takes no room from calls', async () => {
    const room = await roomForCalls();
    await fill([keys[0]]);
    const { served, message } = await beginAnswer(app, from(), keys[0], {
      headers: EVENT_STREAM,
      first: ': hello\n\n',
    });
    expect(message.statusCode).toBe(503);
    expect(message.headers['shardset-error']).toBe('overloaded');
    await expect.poll(() => served.closed).toBe(true);
    expect(await roomForCalls()).toBe(room);
  });

  test('an open event stream takes the room of three WebSockets, and none from calls', async () => {
    const room = await roomForCalls();
    const without = await fill([keys[0]]);
    await closeAll();

    const count = 2 * MAX_CALLS + 1;
    while (streams.length < count)
      streams.push(await beginAnswer(app, from(), keys[0], { headers: EVENT_STREAM, first: ': hello\n\n' }));
    expect(await roomForCalls()).toBe(room);
    expect(await fill([keys[0]])).toBe(without - EVENT_STREAM_COST * count);
    expect(streams.filter(({ served }) => served.closed)).toEqual([]);
    await closeAll();
    expect(await fill([keys[0]])).toBe(without);
  });
});
