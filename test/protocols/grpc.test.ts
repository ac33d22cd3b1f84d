// What passes between a gRPC client and an app is the same with sidecars between them as without.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { status } from '@grpc/grpc-js';
import { beforeAll, describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { Channel, GrpcApp, metadataOf, nextText } from '../support/grpc.js';
import { call, metric } from '../support/http.js';
import { sha256 } from '../support/scripted-app.js';
import { useControlPlane } from '../support/test-set.js';

const MIB = 1024 * 1024;
const STALL_BOUND = 16 * MIB;
const APP_OPTIONS = {
  plain: {},
  narrow: { 'grpc.max_concurrent_streams': 2 },
  aging: { 'grpc.max_connection_age_ms': 200 },
};
const context = useControlPlane(startEmbedded);
const app = new GrpcApp();
let set, sender;

beforeAll(async () => {
  set = await context.sharedSet();
  [sender] = await Promise.all([
    set.addProxy('sender'),
    set.startOperator(),
    ...Object.entries(APP_OPTIONS).map(([name, options]) => app.addPod(set, name, { options })),
  ]);
  await set.create({ shards: 3, failover: { leaseSeconds: 300 } });
  await set.converged();
});

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const textsOf = async (stream) => (await stream.toArray()).map(String);

/** Writes for as long as the stream takes it, up to `limit` bytes. `finish` ends the stream. */
function flood(stream, limit) {
  const message = Buffer.alloc(16_384);
  const writer = { bytes: 0, finish: () => stream.off('drain', write).end() };
  function write() {
    while (writer.bytes < limit) {
      writer.bytes += message.length;
      if (!stream.write(message)) return;
    }
  }
  stream.on('drain', write);
  write();
  return writer;
}

const WAYS = {
  directly: (pod) => pod.grpc.url,
  'through one sidecar': (pod) => pod.url,
  'through two sidecars': () => sender.url,
};

async function channelTo(name, way) {
  const pod = set.pods.get(name);
  return new Channel(set.scope, WAYS[way](pod), { 'shardset-key': await set.keyOn(pod) });
}

describe.each(Object.keys(WAYS))('called %s', (way) => {
  let channel;
  beforeAll(async () => void (channel = await channelTo('plain', way)));

  async function begin(...parameters) {
    const made = channel.open(...parameters);
    return [made, await app.arrival(made)];
  }

  /** Writers have stopped once whole calls pass them on the same connections, and they write nothing. */
  async function stalled(writers) {
    const written = () => writers.map(({ bytes }) => bytes);
    let before;
    do {
      before = written();
      for (let count = 0; count < 10; count++)
        expect((await channel.ask('Echo', Buffer.alloc(100_000))).status).toBe('OK');
    } while (`${before}` !== `${written()}`);
    return before;
  }

  test.each([0, 1, 65_531, 65_532, 4 * MIB])('a unary call carries %d bytes each way', async (length) => {
    const bytes = randomBytes(length);
    const outcome = await channel.ask('Echo', bytes);
    expect(outcome.status).toBe('OK');
    expect(outcome.details).toBe('OK');
    expect(sha256(outcome.reply)).toBe(sha256(bytes));
  });

  test('calls that share a connection each get their own answer', async () => {
    const messages = times(300, (index) => `${index}`.repeat(index));
    const outcomes = await Promise.all(messages.map((message) => channel.ask('Echo', message)));
    expect(outcomes).toMatchObject(messages.map((text) => ({ status: 'OK', text })));
  });

  test("a client's stream reaches the app as it is written, and so does its end", async () => {
    const [upload, served] = await begin('Upload');
    upload.stream.write('first');
    expect(await nextText(served.stream)).toBe('first');
    const rest = times(500, String);
    for (const message of rest) upload.stream.write(message);
    upload.stream.end();
    expect(await textsOf(served.stream)).toEqual(rest);
    served.reply(null, 'stored');
    expect(await upload.ended).toMatchObject({ status: 'OK', text: 'stored' });
  });

  test("a client's stream may be empty", async () => {
    const upload = channel.open('Upload');
    upload.stream.end();
    const served = await app.arrival(upload);
    expect(await textsOf(served.stream)).toEqual([]);
    served.reply(null, 'nothing');
    expect(await upload.ended).toMatchObject({ status: 'OK', text: 'nothing' });
  });

  test("a server's stream reaches the caller as it is written, and then its trailers", async () => {
    const [download, served] = await begin('Download', 'query');
    served.stream.write(served.stream.request);
    expect(await nextText(download.stream)).toBe('query');
    const rest = times(500, String);
    for (const message of rest) served.stream.write(message);
    served.stream.end(metadataOf({ 'x-count': '501' }));
    expect(await textsOf(download.stream)).toEqual(rest);
    expect(await download.ended).toMatchObject({ status: 'OK', trailers: { 'x-count': ['501'] } });
  });

  test('a two-way stream takes turns, and the app may go on after the caller has finished', async () => {
    const [chat, served] = await begin('Chat');
    for (let turn = 0; turn < 20; turn++) {
      chat.stream.write(`ping ${turn}`);
      expect(await nextText(served.stream)).toBe(`ping ${turn}`);
      served.stream.write(`pong ${turn}`);
      expect(await nextText(chat.stream)).toBe(`pong ${turn}`);
    }
    chat.stream.end();
    await once(served.stream.resume(), 'end');
    served.stream.write('goodbye');
    served.stream.end();
    expect(await textsOf(chat.stream)).toEqual(['goodbye']);
    expect((await chat.ended).status).toBe('OK');
  });

  test('the app may speak first, with headers alone and then with a message', async () => {
    const [chat, served] = await begin('Chat');
    served.stream.sendMetadata(metadataOf({ 'x-room': 'lobby' }));
    await expect.poll(() => chat.headers).toMatchObject({ 'x-room': ['lobby'] });
    served.stream.write('welcome');
    expect(await nextText(chat.stream)).toBe('welcome');
    chat.stream.end('thanks');
    expect(await nextText(served.stream)).toBe('thanks');
    served.stream.end();
    expect(await textsOf(chat.stream)).toEqual([]);
    expect((await chat.ended).status).toBe('OK');
  });

  test('messages of 4 MiB stream both ways at once', async () => {
    const [chat, served] = await begin('Chat');
    served.stream.pipe(served.stream);
    const messages = times(3, () => randomBytes(4 * MIB));
    for (const message of messages) chat.stream.write(message);
    chat.stream.end();
    expect((await chat.stream.toArray()).map(sha256)).toEqual(messages.map(sha256));
  });

  test('metadata passes as request headers, answer headers and trailers: binary, repeated and long', async () => {
    const sample = () => ({
      'x-text': ['one', 'two'],
      'x-data-bin': [randomBytes(31), Buffer.of(0, 255)],
      'x-long': [randomBytes(3000).toString('hex')],
    });
    // grpc-js joins the values of a repeated name, unless they are binary.
    const asRead = (fields) => ({ ...fields, 'x-text': ['one, two'] });
    const [request, headers, trailers] = [
      { ...sample(), authorization: ['Bearer mine'] },
      sample(),
      sample(),
    ];
    const [unary, served] = await begin('Unary', '', request);
    expect(served.stream.metadata.toJSON()).toMatchObject(asRead(request));
    served.stream.sendMetadata(metadataOf(headers));
    served.reply(null, '', metadataOf(trailers));
    expect(await unary.ended).toMatchObject({
      status: 'OK',
      headers: asRead(headers),
      trailers: asRead(trailers),
    });
  });

  test.each(['NOT_FOUND', 'UNKNOWN', 'UNAVAILABLE', 'RESOURCE_EXHAUSTED'])(
    "the app's %s comes as trailers only, with its message and details, and is not tried again",
    async (name) => {
      const [unary, served] = await begin('Unary');
      const [details, trailers] = ['naïve 🙂\n100% 失敗', { 'grpc-status-details-bin': [randomBytes(200)] }];
      served.reply({ code: status[name], details, metadata: metadataOf(trailers) });
      const outcome = await unary.ended;
      expect(outcome).toMatchObject({ status: name, details, trailers, headers: undefined });
      expect(outcome.trailers).not.toHaveProperty('shardset-error');
      expect(app.arrivalsOf(unary)).toHaveLength(1);
    },
  );

  test('an error may follow messages', async () => {
    const [download, served] = await begin('Download');
    served.stream.write('partial');
    expect(await nextText(download.stream)).toBe('partial');
    served.stream.emit('error', { code: status.DATA_LOSS, details: 'disque plein à 100%' });
    download.stream.resume();
    expect(await download.ended).toMatchObject({ status: 'DATA_LOSS', details: 'disque plein à 100%' });
  });

  test('a method that the app lacks is UNIMPLEMENTED', async () => {
    expect(await channel.ask('Missing')).toMatchObject({
      status: 'UNIMPLEMENTED',
      details: expect.stringContaining('/test.App/Missing'),
    });
  });

  test("the app learns the caller's deadline, and of none where there is none", async () => {
    const timeLeftMs = async (deadline) => {
      const echo = channel.open('Echo', '', {}, { deadline });
      expect((await echo.ended).status).toBe('OK');
      return app.arrivalsOf(echo)[0].timeLeftMs;
    };
    const HOUR_MS = 3_600_000;
    // The second has too many digits to be written in milliseconds.
    for (const hours of [1, 200])
      expect((await timeLeftMs(Date.now() + hours * HOUR_MS)) / HOUR_MS).toBeCloseTo(hours, 1);
    expect(await timeLeftMs(undefined)).toBe(Infinity);
  });

  test('a deadline that passes ends the call at both ends', async () => {
    const [unary, served] = await begin('Unary', '', {}, { deadline: Date.now() + 2000 });
    expect((await unary.ended).status).toBe('DEADLINE_EXCEEDED');
    await expect.poll(() => served.stream.cancelled).toBe(true);
  });

  test.each(['Unary', 'Upload', 'Download', 'Chat'])(
    'a caller that cancels %s before the answer cancels it at the app',
    async (method) => {
      const [made, served] = await begin(method);
      made.stream.cancel();
      await expect.poll(() => served.stream.cancelled).toBe(true);
    },
  );

  test('a caller that cancels during the answer cancels that call at the app, and no other', async () => {
    const [[cancelled, first], [kept, second]] = [await begin('Download'), await begin('Download')];
    first.stream.write('one');
    await nextText(cancelled.stream);
    cancelled.stream.cancel();
    await expect.poll(() => first.stream.cancelled).toBe(true);
    second.stream.write('two');
    second.stream.end();
    expect(await textsOf(kept.stream)).toEqual(['two']);
    expect((await kept.ended).status).toBe('OK');
  });

  test.each(['CANCELLED', 'OK'])(
    'the app may end a call with %s while the caller is sending',
    async (name) => {
      const [upload, served] = await begin('Upload');
      flood(upload.stream, 64 * MIB);
      await nextText(served.stream);
      served.reply(name === 'OK' ? null : { code: status[name], details: 'enough' }, 'enough');
      expect(await upload.ended).toMatchObject({
        status: name,
        [name === 'OK' ? 'text' : 'details']: 'enough',
      });
      expect((await channel.ask('Echo')).status).toBe('OK');
    },
  );

  test.each(['caller', 'app'])(
    'where the %s stops reading, the writer stops, other calls go on, and nothing is lost',
    async (who) => {
      const chats = await Promise.all(times(8, () => begin('Chat')));
      const ends = chats.map((pair) =>
        (who === 'caller' ? pair : pair.toReversed()).map((end) => end.stream),
      );
      const writers = ends.map(([, writing]) => flood(writing, STALL_BOUND));
      // grpc-js buffers without bound until its first read.
      const firsts = await Promise.all(ends.map(([reading]) => nextText(reading)));
      const written = await stalled(writers);
      expect(Math.max(...written)).toBeLessThan(STALL_BOUND);

      for (const writer of writers) writer.finish();
      const read = await Promise.all(
        ends.map(async ([reading], index) => {
          let bytes = firsts[index].length;
          await once(
            reading.on('data', ({ length }) => (bytes += length)),
            'end',
          );
          reading.end();
          return bytes;
        }),
      );
      expect(read).toEqual(writers.map(({ bytes }) => bytes));
      for (const [chat] of chats) {
        chat.stream.resume();
        expect((await chat.ended).status).toBe('OK');
      }
    },
  );

  test('a caller that cancels while neither end reads cancels the call at the app', async () => {
    const [chat, served] = await begin('Chat');
    const writers = [chat, served].map(({ stream }) => flood(stream, STALL_BOUND));
    await Promise.all([nextText(chat.stream), nextText(served.stream)]);
    await stalled(writers);
    chat.stream.cancel();
    await expect.poll(() => served.stream.cancelled).toBe(true);
  });

  test('an app that takes two streams at a time gets every call of a burst, once', async () => {
    const narrow = await channelTo('narrow', way);
    const calls = times(200, (index) => narrow.open('Echo', `${index}`));
    expect(await Promise.all(calls.map(({ ended }) => ended))).toMatchObject(
      times(200, (index) => ({ status: 'OK', text: `${index}` })),
    );
    expect(calls.flatMap((each) => app.arrivalsOf(each))).toHaveLength(200);
  });

  test('an app that retires its connections by age fails no call, and keeps its open stream', async () => {
    const aging = await channelTo('aging', way);
    const download = aging.open('Download');
    const served = await app.arrival(download);
    const connections = new Set();
    const caller = async () => {
      while (connections.size < 6) {
        const unary = aging.open('Who');
        const { status, details, trailers } = await unary.ended;
        expect(status).toBe('OK');
        expect(details).toBe('OK');
        expect(trailers['shardset-error']).toBeUndefined();
        expect(app.arrivalsOf(unary)).toHaveLength(1);
        connections.add(app.arrivalsOf(unary)[0].connection);
      }
    };
    await Promise.all(times(8, caller));
    served.stream.write('still here');
    served.stream.end();
    expect(await textsOf(download.stream)).toEqual(['still here']);
    expect((await download.ended).status).toBe('OK');
  });
});

test('no call above is left in flight, so a drain need not wait for its deadline', async () => {
  for (const pod of set.pods.values()) {
    expect((await call(`${pod.url}/v1/drain`, '')).body).toEqual({ drained: true });
    const timedOut = 'shardset_sidecar_shard_events_total{event="lost",reason="timeout"}';
    expect((await metric(pod.peerUrl, timedOut)) ?? 0).toBe(0);
  }
  expect([sender, ...set.pods.values()].map(({ sidecar }) => sidecar.stderr).join('')).toBe('');
});
