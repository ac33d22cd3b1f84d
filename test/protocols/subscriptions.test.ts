import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { call } from '../support/http.js';
import { drain, PATIENT, undrain, useManySets } from '../support/many-sets.js';
import { ScriptedApp, sha256 } from '../support/scripted-app.js';
import { beginAnswer, EVENT_STREAM, flood, read, stalled } from '../support/streams.js';

const SERVICE_RESTART = 1012;
const LINE_ENDS = ['\n', '\r\n', '\r'];

const context = useManySets();
const app = new ScriptedApp();
/** The app's end of each WebSocket, by its path. */
const accepted = new Map();
let set, pods;

beforeAll(async () => {
  set = await context.sharedSet();
  pods = await Promise.all(['a', 'b'].map((name) => set.addPod(name, { handler: app.handlerFor(name) })));
  for (const { server } of pods) {
    new WebSocketServer({ server: server.server, perMessageDeflate: true }).on(
      'connection',
      (socket, request) => accepted.set(request.url, { ...watch(socket), wire: request.socket }),
    );
  }
  await set.create({ shards: 1, ...PATIENT });
});

/** Notes the hash of each message. `closed` gives the close code, and any error of the protocol before it. */
function watch(socket) {
  const messages = [];
  let error;
  socket.on('message', (data) => messages.push(sha256(data))).on('error', ({ message }) => (error = message));
  const closed = new Promise((resolve) => socket.on('close', (code) => resolve(error ?? code)));
  return { socket, messages, closed };
}

function sendForever(socket, sendOne) {
  const next = (error) => {
    if (!error && socket.readyState === WebSocket.OPEN) setImmediate(sendOne, socket, next);
  };
  next();
}

/** A binary frame with a 16-bit length. A client's has a mask, and one of zeros changes nothing. */
function frameOf(payload, { isMasked }) {
  const head = Buffer.of(0x82, isMasked ? 0xfe : 0x7e, payload.length >> 8, payload.length & 0xff);
  return Buffer.concat([head, Buffer.alloc(isMasked ? 4 : 0), payload]);
}

describe.each([
  ['its own pod drains', 'owner'],
  ['a peer drains', 'peer'],
  ["its sender's sidecar is stopped", 'proxy'],
])('when %s', (_cause, sender) => {
  let owner, from;

  beforeEach(async () => {
    await Promise.all(pods.map(undrain));
    await set.converged(pods);
    const [a, b] = pods;
    owner = (await a.heldShards()).length > 0 ? a : b;
    if (sender === 'proxy') from = await set.addProxy(`proxy-${randomUUID()}`);
    else from = sender === 'owner' ? owner : pods.find((pod) => pod !== owner);
  });

  /** The handoff's timeout is beyond the test's, so this returns only if nothing waits for it. */
  async function change() {
    if (sender === 'proxy') expect(await from.sidecar.end('SIGTERM')).toBe(0);
    else expect((await drain(owner)).body).toEqual({ drained: true });
  }

  async function openSocket({ compresses = false } = {}) {
    const path = `/${randomUUID()}`;
    const socket = new WebSocket(`${from.url}/v1/route/k${path}`, { perMessageDeflate: compresses });
    const client = watch(socket);
    socket.once('upgrade', (response) => (client.wire = response.socket));
    await once(socket, 'open');
    const server = accepted.get(path);
    onTestFinished(() => [client, server].forEach((end) => end.socket.terminate()));
    return { client, server };
  }

  async function openEvents(first) {
    const stream = await beginAnswer(app, from, 'k', { headers: EVENT_STREAM, first });
    onTestFinished(() => void stream.outgoing.destroy());
    return stream;
  }

  async function readEvents(first) {
    const stream = await openEvents(first);
    const reader = read(stream.message);
    // A sidecar may hold back a half event, or the CR that an LF may follow.
    await expect.poll(() => reader.text).toContain('data: 1');
    return { ...stream, reader };
  }

  const roundTrip = () => call(`${from.url}/v1/route/k/`, '');
  const closeCodes = ({ client, server }) => Promise.all([client.closed, server.closed]);

  test('an idle WebSocket is closed with 1012 at both ends, and an idle event stream ends', async () => {
    const pair = await openSocket();
    const events = LINE_ENDS.map((end) => `id: 1${end}data: 1${end}${end}`);
    const streams = await Promise.all(events.map(readEvents));
    await change();
    expect.soft(await closeCodes(pair)).toEqual([SERVICE_RESTART, SERVICE_RESTART]);
    expect(await Promise.all(streams.map(({ reader }) => reader.ended))).toEqual(
      events.map((text) => ({ text, isComplete: true })),
    );
    await expect.poll(() => streams.every(({ served }) => served.closed)).toBe(true);
  });

  const large = randomBytes(300_000);
  const compressible = Buffer.from(randomBytes(50_000).toString('hex'));
  const inFragments = (socket, done) => {
    for (const start of [0, 100_000]) socket.send(large.subarray(start, start + 100_000), { fin: false });
    socket.send(large.subarray(200_000), done);
  };

  test.each([
    ['large', large, (socket, done) => socket.send(large, done)],
    ['fragmented', large, inFragments],
    ['compressed', compressible, (socket, done) => socket.send(compressible, done)],
  ])(
    'a WebSocket flooded both ways with %s messages gets only whole ones, and then 1012',
    async (kind, message, sendOne) => {
      const pair = await openSocket({ compresses: kind === 'compressed' });
      const ends = [pair.client, pair.server];
      expect(pair.client.socket.extensions).toBe(kind === 'compressed' ? 'permessage-deflate' : '');
      for (const { socket } of ends) sendForever(socket, sendOne);
      await expect.poll(() => ends.every(({ messages }) => messages.length >= 5)).toBe(true);
      await change();
      expect(await closeCodes(pair)).toEqual([SERVICE_RESTART, SERVICE_RESTART]);
      for (const { messages } of ends) expect([...new Set(messages)]).toEqual([sha256(message)]);
    },
  );

  if (sender === 'proxy')
    test("the sidecar waits until a slow owner has taken a WebSocket's last frames", async () => {
      const pair = await openSocket();
      owner.sidecar.signal('SIGSTOP');
      onTestFinished(() => owner.sidecar.signal('SIGCONT'));
      // With its head, this just passes the first window of the link.
      await new Promise((resolve) => pair.client.socket.send(randomBytes(64 * 1024), resolve));
      // By its answer to this, the sidecar has read the message.
      await call(`${from.url}/v1/assignments`);
      const changed = change();
      await pair.client.closed;
      owner.sidecar.signal('SIGCONT');
      await changed;
      expect(await closeCodes(pair)).toEqual([SERVICE_RESTART, SERVICE_RESTART]);
      expect(pair.server.messages).toHaveLength(1);
    });

  test('a frame or an event that the app is halfway through is finished first', async () => {
    const payload = randomBytes(1000);
    const frame = frameOf(payload, { isMasked: false });
    // Within the frame's head, and within its payload.
    const cuts = [3, 500];
    const [idle, ...pairs] = await Promise.all([undefined, ...cuts].map(() => openSocket()));
    for (const [index, { server }] of pairs.entries()) {
      // Its library would otherwise answer a close frame in the middle of the test's own.
      server.socket.pause();
      server.wire.write(Buffer.concat([frame, frame.subarray(0, cuts[index])]));
    }
    await expect.poll(() => pairs.map(({ client }) => client.messages.length)).toEqual([1, 1]);
    // Within a line, and after a line but before the empty one.
    const halves = LINE_ENDS.flatMap((end) => [
      [`data: 1${end}${end}data: tw`, `o${end}${end}`],
      [`data: 1${end}${end}data: 2${end}`, `data: more${end}${end}`],
    ]);
    const streams = await Promise.all(halves.map(([first]) => readEvents(first)));

    const changed = change();
    // The idle one shows that the closing has begun.
    await once(idle.client.socket, 'close');
    for (const [index, { server }] of pairs.entries()) {
      server.wire.write(frame.subarray(cuts[index]));
      server.socket.resume();
    }
    for (const [index, { writer }] of streams.entries()) writer.write(halves[index][1]);
    await changed;

    for (const pair of pairs) {
      expect.soft(await closeCodes(pair)).toEqual([SERVICE_RESTART, SERVICE_RESTART]);
      expect.soft(pair.client.messages).toEqual([sha256(payload), sha256(payload)]);
    }
    expect(await Promise.all(streams.map(({ reader }) => reader.ended))).toEqual(
      halves.map((parts) => ({ text: parts.join(''), isComplete: true })),
    );
  });

  test('a close frame never lands inside a frame that the client is halfway through', async () => {
    const payload = randomBytes(1000);
    const frame = frameOf(payload, { isMasked: true });
    const [idle, pair] = await Promise.all([openSocket(), openSocket()]);
    pair.client.socket.pause();
    pair.client.wire.write(Buffer.concat([frame, frame.subarray(0, 500)]));
    await expect.poll(() => pair.server.messages).toHaveLength(1);

    const changed = change();
    await once(idle.client.socket, 'close');
    pair.client.wire.write(frame.subarray(500));
    pair.client.socket.resume();
    await changed;
    expect(await closeCodes(pair)).toEqual([SERVICE_RESTART, SERVICE_RESTART]);
    expect([...new Set(pair.server.messages)]).toEqual([sha256(payload)]);
  });

  test('a flooded event stream ends between events', async () => {
    const streams = await Promise.all(
      LINE_ENDS.map(async (end) => {
        const event = `data: 1${end}data: ${'x'.repeat(1000)}${end}${end}`;
        const { reader, writer } = await readEvents(event);
        // The writes end anywhere in an event.
        const run = event.repeat(20);
        let offset = 0;
        flood(writer, () => {
          const chunk = run.slice(offset, offset + 9973);
          offset = (offset + chunk.length) % event.length;
          return chunk;
        });
        return { event, reader };
      }),
    );
    await expect.poll(() => streams.every(({ reader }) => reader.text.length > 100_000)).toBe(true);
    await change();
    for (const { event, reader } of streams) {
      const { text, isComplete } = await reader.ended;
      const rest = text.replaceAll(event, '');
      expect(isComplete).toBe(true);
      // After the CR of the last CRLF, the event is whole.
      expect(event.endsWith('\r\n') ? ['', event.slice(0, -1)] : ['']).toContain(rest);
    }
  });

  test('an app that never finishes its frame or event, and a reader that has stopped, hold nothing up', async () => {
    const [halfFrame, unreadSocket] = await Promise.all([openSocket(), openSocket()]);
    halfFrame.server.socket.pause();
    halfFrame.server.wire.write(frameOf(randomBytes(1000), { isMasked: false }).subarray(0, 500));
    const halfEvent = await readEvents('data: 1\n\ndata: tw');
    unreadSocket.client.socket.pause();
    sendForever(unreadSocket.server.socket, (socket, done) => socket.send(large, done));
    const event = `data: ${'x'.repeat(100_000)}\n\n`;
    const unreadEvents = await openEvents(event);
    const progress = flood(unreadEvents.writer, () => event);
    await stalled(() => progress.bytes + unreadSocket.server.wire.bytesWritten, roundTrip);

    await change();
    await halfFrame.client.closed;
    expect(halfFrame.client.messages).toEqual([]);
    // A client drops an event that lacks its empty line, so none may be added.
    expect((await halfEvent.reader.ended).text).toMatch(/^data: 1\n\n(data: tw)?$/);
    halfFrame.server.socket.resume();
    await Promise.all([halfFrame.server.closed, unreadSocket.server.closed]);
    await expect
      .poll(() => ({ halfEvent: halfEvent.served.closed, unreadEvents: unreadEvents.served.closed }))
      .toEqual({ halfEvent: true, unreadEvents: true });
  });
});
