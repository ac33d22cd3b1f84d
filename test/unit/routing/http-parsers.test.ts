import { once } from 'node:events';
import { request } from 'node:http';
import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Receiver, Sender } from 'ws';
import { BodyStream, NO_SOURCE } from '../../../core/http/body-stream.js';
import { ServerSentEvents, WebSocketFrames } from '../../../core/http/boundaries.js';
import { formatGrpcTimeout, grpcError, grpcTimeoutMs } from '../../../core/http/grpc.js';
import { FRAME, FrameDecoder, FrameEncoder } from '../../../core/http/link-frames.js';
import { ResponseParser } from '../../../core/http/response-parser.js';
import { endToEnd, headerLines } from '../../../core/http/headers.js';
import { splitTarget } from '../../../core/routing/paths.js';
import { caseCount } from '../../support/length.js';

const numRuns = Number(process.env.FUZZ_RUNS ?? caseCount(300, 2000));
const check = (property) => fc.assert(property, { numRuns });
const bytesOf = (text) => Buffer.from(text, 'latin1');
const textOf = (characters, limits) => fc.string({ unit: fc.constantFrom(...characters), ...limits });
const anyBytes = (maxLength) => fc.uint8Array({ maxLength }).map(Buffer.from);
const cuts = fc.array(fc.nat(), { maxLength: 8 });

function piecesOf(bytes, at) {
  const ends = [...at.map((each) => each % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends
    .map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))
    .filter(({ length }) => length > 0);
}

const edits = fc.array(
  fc.tuple(
    fc.nat(),
    fc.nat(3),
    fc.constantFrom('', '\r', '\n', '\r\n', ' ', '\t', ':', ';', '0', 'f', '-', ',', '\0', '\xff'),
  ),
  { minLength: 1, maxLength: 3 },
);
const edited = (text, changes) =>
  changes.reduce(
    (all, [at, drop, add]) =>
      all.slice(0, at % (all.length + 1)) + add + all.slice((at % (all.length + 1)) + drop),
    text,
  );

describe('the response parser', () => {
  const field = fc.tuple(
    textOf('abcXY-_1', { minLength: 1 }).map((name) => `X-${name}`),
    textOf('ab :;,"\t\xe9\xff\xa0').map((value) => value.replace(/^[ \t]+|[ \t]+$/g, '')),
  );
  const fields = fc.array(field, { maxLength: 4 }).map((pairs) => pairs.flat());
  const responses = fc
    .record({
      hints: fc.boolean(),
      status: fc.constantFrom(200, 404, 599),
      reason: textOf('OK \xe9'),
      headers: fields,
      framing: fc.constantFrom('length', 'chunked', 'close'),
      parts: fc.array(textOf('a0\r\n\xff', { minLength: 1, maxLength: 30 }), { maxLength: 3 }),
      extension: fc.constantFrom('', ';a=b'),
      trailers: fields,
    })
    .map(({ hints, status, reason, headers, framing, parts, extension, trailers }) => {
      const body = parts.join('');
      const own = { length: ['Content-Length', `${body.length}`], chunked: ['Transfer-Encoding', 'chunked'] };
      const all = [...(own[framing] ?? []), ...headers];
      const chunks = parts.map((part) => `${part.length.toString(16)}${extension}\r\n${part}\r\n`);
      const head = `HTTP/1.1 ${status} ${reason}\r\n${headerLines(all)}\r\n`;
      const sent = framing === 'chunked' ? `${chunks.join('')}0\r\n${headerLines(trailers)}\r\n` : body;
      return {
        text: (hints ? 'HTTP/1.1 103 Early Hints\r\nLink: <a>\r\n\r\n' : '') + head + sent,
        framing,
        meant: { status, headers: all, body, trailers: framing === 'chunked' ? trailers : [] },
      };
    });

  /** Nothing, unless the bytes and the close after them make a whole response. */
  function ours(pieces, method = 'GET') {
    const parser = new ResponseParser(method, false, { onInterim: () => undefined });
    const body = Buffer.concat(pieces.map((piece) => parser.feed(piece))).toString('latin1');
    parser.feedEnd();
    if (parser.fault !== undefined) return undefined;
    return {
      status: parser.head.status,
      headers: parser.head.headers,
      body,
      trailers: parser.trailers ?? [],
    };
  }

  async function nodes(bytes) {
    const socket = new Duplex({ read: () => undefined, write: (_chunk, _encoding, done) => done() });
    const outgoing = request({ createConnection: () => socket }).on('error', () => undefined);
    const chunks = [];
    let message;
    outgoing.on(
      'response',
      (given) => (message = given.on('error', () => undefined).on('data', (chunk) => chunks.push(chunk))),
    );
    const closed = new Promise((resolve) => outgoing.on('close', resolve));
    await once(outgoing.end(), 'finish');
    socket.push(bytes);
    socket.push(null);
    await closed;
    await new Promise(setImmediate);
    if (!message?.complete) return undefined;
    return { status: message.statusCode, body: Buffer.concat(chunks).toString('latin1') };
  }

  test('reads any response, however it is split', () =>
    check(
      fc.property(
        responses,
        cuts,
        ({ text, meant }, at) => void expect(ours(piecesOf(bytesOf(text), at))).toEqual(meant),
      ),
    ));

  test('never takes a response that was cut short for a whole one', () =>
    check(
      fc.property(responses, fc.nat(), ({ text, framing }, at) => {
        fc.pre(framing !== 'close');
        expect(ours([bytesOf(text.slice(0, at % text.length))])).toBeUndefined();
      }),
    ));

  test("agrees with Node's on a damaged response wherever both read one, and with itself however it is split", async () => {
    let compared = 0;
    await check(
      fc.asyncProperty(responses, edits, cuts, async ({ text }, changes, at) => {
        const bytes = bytesOf(edited(text, changes));
        const read = ours([bytes]);
        expect(ours(piecesOf(bytes, at))).toEqual(read);
        if (!read) return;
        // Whatever it accepts can be written out again without making a line of its own.
        expect([...read.headers, ...read.trailers].join('')).toMatch(/^[\t -~\x80-\xff]*$/);
        // RFC 9110 has a tab after a value ignored, and Node misreads this one. The next test has the right value.
        if (/chunked *\t/i.test(bytes.toString('latin1'))) return;
        const theirs = await nodes(bytes);
        if (theirs && ++compared) expect(read).toMatchObject(theirs);
      }),
    );
    expect(compared).toBeGreaterThan(numRuns / 20);
  });

  test.each(['\t', ' \t', '\t '])('reads chunks when %j follows the coding', (space) => {
    const text = `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked${space}\r\n\r\n1\r\na\r\n0\r\n\r\n`;
    expect(ours([bytesOf(text)])).toMatchObject({ headers: ['Transfer-Encoding', 'chunked'], body: 'a' });
  });

  test.each([
    ['two lengths', 'Content-Length: 1\r\nContent-Length: 1\r\n\r\nx'],
    ['a length and chunks', 'Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n'],
    ['a signed length', 'Content-Length: +1\r\n\r\nx'],
    ['another coding', 'Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n'],
    ['a space before the colon', 'Content-Length : 1\r\n\r\nx'],
    ['a chunk size that ends in LF alone', 'Transfer-Encoding: chunked\r\n\r\n1\nx\r\n0\r\n\r\n'],
    ['a head that is too long', `X: ${'x'.repeat(70_000)}\r\n\r\n`],
  ])('refuses %s', (_what, rest) => expect(ours([bytesOf(`HTTP/1.1 200 OK\r\n${rest}`)])).toBeUndefined());

  test('reads the line ends and folded lines that old servers send', () =>
    expect(ours([bytesOf('HTTP/1.0 200\nA: b\n  c\n\nbody')])).toMatchObject({
      headers: ['A', 'b c'],
      body: 'body',
    }));

  test.each([
    ['GET', '200 OK\r\nContent-Length: 1\r\n\r\nx', true],
    ['GET', '204 No\r\n\r\n', true],
    ['GET', '200 OK\r\nContent-Length: 1\r\n\r\nxy', false],
    ['GET', '200 OK\r\nConnection: Close\r\nContent-Length: 0\r\n\r\n', false],
    ['HEAD', '200 OK\r\nContent-Length: 9\r\n\r\n', false],
  ])('after %s and %j, keeps the connection: %s', (method, rest, keepsAlive) => {
    const parser = new ResponseParser(method, false);
    parser.feed(bytesOf(`HTTP/1.1 ${rest}`));
    expect(parser.isDone).toBe(true);
    expect(parser.keepsAlive).toEqual(keepsAlive);
  });
});

describe("a link's frames", () => {
  const frames = fc.array(
    fc.record(
      {
        type: fc.nat(7),
        id: fc.nat(),
        fields: fc.array(textOf('a:\t \xff'), { maxLength: 5 }),
        bytes: anyBytes(50),
      },
      { noNullPrototype: true },
    ),
  );
  const encoded = (all) => {
    const encoder = new FrameEncoder();
    for (const { type, id, fields, bytes } of all) encoder.add(type, id, fields, bytes);
    return encoder.take();
  };
  const decoded = (pieces, all = []) => {
    const decoder = new FrameDecoder((frame) => all.push(frame));
    for (const piece of pieces) decoder.feed(piece);
    return all;
  };

  test('come out as they went in, however they are split', () =>
    check(
      fc.property(frames, cuts, (all, at) => void expect(decoded(piecesOf(encoded(all), at))).toEqual(all)),
    ));

  test('that are damaged are refused by name, or read as exactly what they spell', () =>
    check(
      fc.property(frames, edits, cuts, (all, changes, at) => {
        const bytes = bytesOf(edited(encoded(all).toString('latin1'), changes));
        const read = [];
        try {
          decoded(piecesOf(bytes, at), read);
        } catch ({ message }) {
          expect(message).toMatch(/^a frame/);
        }
        // A request with malformed fields is read without them.
        const blanked = read.findIndex(({ type, fields }) => type === FRAME.request && fields.length === 0);
        const again = encoded(blanked < 0 ? read : read.slice(0, blanked));
        expect(again).toEqual(bytes.subarray(0, again.length));
        expect(read.flatMap(({ fields }) => fields).join('')).not.toContain('\r');
      }),
    ));
});

/** What a reader gets if the stream is told to end after some of the pieces. */
function endedAfter(boundaries, pieces, count) {
  const [stream, received] = [new BodyStream(NO_SOURCE), []];
  stream.follow(boundaries);
  stream.pipeTo({ write: (chunk) => received.push(chunk) > 0, end: () => undefined });
  const before = pieces.slice(0, count % (pieces.length + 1));
  for (const piece of before) stream.push(piece);
  stream.endAtBoundary();
  for (const piece of pieces.slice(before.length)) stream.push(piece);
  return {
    bytes: Buffer.concat(received),
    isClosed: stream.isClosed,
    sentBytes: Buffer.concat(before).length,
  };
}

describe('a subscription that is ended', () => {
  test.each(['client', 'server'])(
    "has the %s's WebSocket messages that had begun, and then code 1012",
    (sender) =>
      check(
        fc.property(
          fc.array(fc.constantFrom(0, 1, 125, 126, 65_535, 65_536), { maxLength: 4 }),
          cuts,
          fc.nat(),
          (lengths, at, count) => {
            const options = { fin: true, opcode: 2, mask: sender === 'client', rsv1: false };
            const frames = lengths.map((length) =>
              Buffer.concat(Sender.frame(Buffer.alloc(length, 0x88), options)),
            );
            const { bytes, isClosed, sentBytes } = endedAfter(
              new WebSocketFrames(sender),
              piecesOf(Buffer.concat(frames), at),
              count,
            );
            const begun = lengths.filter(
              (_, index) => Buffer.concat(frames.slice(0, index)).length < sentBytes,
            );
            const seen = [];
            new Receiver({ isServer: sender === 'client' })
              .on('message', ({ length }) => seen.push(length))
              .on('conclude', (code) => seen.push(`closed ${code}`))
              .write(bytes);
            expect(isClosed).toBe(true);
            expect(seen).toEqual([...begun, 'closed 1012']);
          },
        ),
      ),
  );

  test('has the events that had begun, whatever their line ends', () =>
    check(
      fc.property(
        fc.constantFrom('\n', '\r\n', '\r'),
        fc.array(fc.array(fc.constantFrom('data: a', 'id', ': note'), { maxLength: 3 }), { maxLength: 4 }),
        cuts,
        fc.nat(),
        (end, events, at, count) => {
          const text = events
            .map((lines) => ['data: first', ...lines, '', ''].join(end))
            .join(`: ping${end}`);
          const { bytes, isClosed, sentBytes } = endedAfter(
            new ServerSentEvents(),
            piecesOf(bytesOf(text), at),
            count,
          );
          const got = bytes.toString().replace(/\r\n?/g, '\n');
          expect(isClosed).toBe(true);
          expect(text.startsWith(bytes.toString())).toBe(true);
          expect(bytes.length >= sentBytes).toBe(true);
          expect(got).toMatch(/^$|\n\n(: ping\n)?$/);
          expect(bytes.toString('latin1', sentBytes)).not.toMatch(/.data: first/s);
        },
      ),
    ));

  test('is never read past its chunk, whatever the bytes', () =>
    check(
      fc.property(fc.array(anyBytes(20)), fc.boolean(), (chunks, stops) => {
        for (const boundaries of [new WebSocketFrames('server'), new ServerSentEvents()])
          for (const chunk of chunks) {
            const length = boundaries.scan(chunk, stops);
            expect(length === chunk.length || (stops && length < chunk.length && boundaries.isBetween)).toBe(
              true,
            );
          }
      }),
    ));
});

test('a gRPC timeout is written in 8 digits, and never as less than it is', () =>
  check(
    fc.property(textOf('0123456789', { maxLength: 9 }), fc.constantFrom(...'HMSmunx'), (digits, unit) => {
      const ms = grpcTimeoutMs(['grpc-timeout', digits + unit]);
      expect(ms === undefined).toBe(digits === '' || digits.length > 8 || unit === 'x');
      if (ms !== undefined)
        expect(grpcTimeoutMs(['grpc-timeout', formatGrpcTimeout(ms)])).toBeGreaterThanOrEqual(ms);
    }),
  ));

test("a gRPC error's message is ASCII that decodes to its detail", () =>
  check(
    fc.property(fc.string({ unit: 'binary' }), (detail) => {
      const message = grpcError(2, 'internal', detail)[3];
      expect(/^[ -~]*$/.test(message)).toBe(true);
      expect(decodeURIComponent(message)).toBe(`shardset: ${detail}`);
    }),
  ));

test("no spelling gets one of the hop's or ShardSet's headers past a sidecar, and the others keep their order", () => {
  const names = fc.mixedCase(
    fc.constantFrom('shardset-token', 'shardset_key', 'transfer-encoding', 'connection', 'x-a', 'x-b', 'te'),
  );
  check(
    fc.property(
      fc.array(fc.tuple(names, fc.mixedCase(fc.constantFrom('x-a', 'close , x-a', 'v')))),
      (pairs) => {
        const isNamed = pairs.some(([name, value]) => /^connection$/i.test(name) && /x-a/i.test(value));
        expect(endToEnd(pairs.flat())).toEqual(
          pairs.filter(([name]) => (isNamed ? /^x-b/i : /^x-/i).test(name)).flat(),
        );
      },
    ),
  );
});

test('a target is split with nothing lost, and its path always starts with a slash', () =>
  check(
    fc.property(textOf('a/?.%#'), (text) => {
      const { segment, path } = splitTarget(text);
      expect(/[/?]/.test(segment)).toBe(false);
      expect(path[0]).toBe('/');
      expect([segment + path, segment + path.slice(1)]).toContain(text);
    }),
  ));
