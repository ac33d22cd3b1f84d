import { request } from 'node:http';
import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseWholeAnswer } from '../../core/routing/whole-answer.js';

const OK = 'HTTP/1.1 200 OK\r\n';
const SAMPLES = [
  `${OK}Content-Length: 2\r\nX-A:  b \r\nX-Empty:\r\nConnection: keep-alive\r\n\r\nhi`,
  `${OK}Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nA\r\n0\r\n\r\n\xff6789\r\n0\r\n\r\n`,
  'HTTP/1.1 204 \r\n\r\n',
];
const parse = (text, method = 'GET') => parseWholeAnswer(Buffer.from(text, 'latin1'), method);

/** What Node makes of the bytes on a connection that stays open, or nothing unless that is one whole answer. */
function byNode(text) {
  return new Promise((resolve) => {
    const socket = new Duplex({ read: () => undefined, write: (_chunk, _encoding, done) => done() });
    const onAnswer = (message) => {
      const { statusCode, statusMessage, rawHeaders } = message;
      message.toArray().then(
        (chunks) => resolve({ statusCode, statusMessage, rawHeaders, body: Buffer.concat(chunks) }),
        () => resolve(),
      );
      setImmediate(() => message.complete || resolve());
    };
    request({ createConnection: () => socket }, onAnswer)
      .on('error', () => resolve())
      .end();
    socket.push(Buffer.from(text, 'latin1'));
  });
}

test.each(SAMPLES)('%j is read as Node reads it, and no part of it passes for the whole', async (text) => {
  expect([parse(text) !== undefined, parse(text)]).toEqual([true, await byNode(text)]);
  for (let length = 0; length < text.length; length++) expect(parse(text.slice(0, length))).toBeUndefined();
  expect(parse(`${text}H`)).toBeUndefined();
});

test('whatever is taken after a change of a few bytes, Node reads alike', async () => {
  const edit = fc.tuple(
    fc.nat(100),
    fc.nat(1),
    fc.constantFrom('', ' ', '\t', '\r', '\n', '\r\n', ':', ';', '0', '1', 'a', '\0', '\xe9'),
  );
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...SAMPLES), fc.array(edit, { maxLength: 3 }), async (sample, edits) => {
      const text = edits.reduce(
        (each, [at, cut, added]) => each.slice(0, at) + added + each.slice(at + cut),
        sample,
      );
      const taken = parse(text);
      if (taken) expect(taken).toEqual(await byNode(text));
    }),
    { numRuns: 5000 },
  );
});

test.each([
  ['two lengths', `${OK}Content-Length: 0\r\nContent-Length: 0\r\n\r\n`],
  ['a length and chunks', `${OK}Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n`],
  ['a number as its encoding', `${OK}Transfer-Encoding: 2\r\n\r\nhi`],
  ['no framing', `${OK}\r\n`],
  ['a closing connection', `${OK}Connection: close\r\nContent-Length: 0\r\n\r\n`],
  ['HTTP/1.0', 'HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n'],
  ['a trailer', `${OK}Transfer-Encoding: chunked\r\n\r\n0\r\nA: b\r\n\r\n`],
  ['an interim status', 'HTTP/1.1 100 Continue\r\n\r\n'],
])('an answer with %s is left to Node', (_, text) => expect(parse(text)).toBeUndefined());
