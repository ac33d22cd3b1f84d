import { setTimeout as rest } from 'node:timers/promises';
import { Random } from '../../sim/random.js';

const bytesOf = (text) => Buffer.from(text, 'latin1');
const linesOf = (fields) => fields.map(([name, value, gap = ' ']) => `${name}:${gap}${value}\r\n`).join('');

export const headBytes = (firstLine, headers) => bytesOf(`${firstLine}\r\n${linesOf(headers)}\r\n`);

function chunkedBytes({ body, trailers, seed }) {
  const random = new Random(seed);
  const sizeLine = (size) => {
    const hex = size.toString(16);
    const extension = random.pick(['', '', '', ';x', ';x=1', ';x="a b;c"']);
    return `${random.pick([hex, hex.toUpperCase(), `00${hex}`])}${extension}\r\n`;
  };
  const parts = [];
  for (let at = 0; at < body.length;) {
    const size = random.pick([1, random.integer(1, 300), 4096, 65_536, random.integer(1, body.length)]);
    const chunk = body.subarray(at, (at += size));
    parts.push(bytesOf(sizeLine(chunk.length)), chunk, bytesOf('\r\n'));
  }
  return Buffer.concat([...parts, bytesOf(`${sizeLine(0)}${linesOf(trailers)}\r\n`)]);
}

/** The head and the body as they go on the wire. A message with a `cut` lacks at least its last byte. */
export function encode(firstLine, message) {
  const head = headBytes(firstLine, message.headers);
  const body = message.framing === 'chunked' ? chunkedBytes(message) : message.body;
  if (!message.cut) return [head, body];
  const shorten = (bytes) => bytes.subarray(0, Math.floor(bytes.length * message.cut.share));
  return message.cut.part === 'head' ? [shorten(head), Buffer.alloc(0)] : [head, shorten(body)];
}

const around = (offset) => Array.from({ length: 13 }, (_, index) => offset - 6 + index);

/** Where a message is cut into writes. */
export const SPLITS = {
  whole: () => [],
  'after the head': ({ headLength }) => [headLength],
  'at random': ({ headLength, length, random }) =>
    [headLength, headLength, length, length, length].map((limit) => random.integer(0, limit)),
  'byte by byte at its borders': ({ headLength, length }) => [0, headLength, length].flatMap(around),
};

/** Resolves when all is written, or the connection has failed. */
export async function send(socket, { split, seed }, head, body = Buffer.alloc(0)) {
  const bytes = Buffer.concat([head, body]);
  const { length } = bytes;
  const cuts = SPLITS[split]({ headLength: head.length, length, random: new Random(seed) });
  let from = 0;
  for (const to of [...cuts, length].sort((a, b) => a - b)) {
    if (to <= from || from >= length || !socket.writable) continue;
    // Without a pause, the other process would read the writes as one.
    if (from > 0) await rest(1);
    await new Promise((done) => socket.write(bytes.subarray(from, to), done));
    from = to;
  }
}
