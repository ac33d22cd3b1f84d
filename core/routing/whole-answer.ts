import type { RawHeaders } from './headers.js';

const PLAIN_HEAD = /^HTTP\/1\.1 [2-5]\d\d [\t -~]*\r\n(?:[\w!#$%&'*+.^`|~-]+:[\t -~]*\r\n)*$/;
const CODE_AT = 'HTTP/1.1 '.length;
const CHUNK_SIZE = /^[\da-f]{1,5}$/i;
const MAX_HEAD_BYTES = 8192;
const NO_BYTES = Buffer.alloc(0);

export interface WholeAnswer {
  statusCode: number;
  statusMessage: string;
  rawHeaders: RawHeaders;
  body: Buffer;
}

/** Without extensions or trailers. */
function unchunked(bytes: Buffer, start: number): Buffer | undefined {
  const chunks: Buffer[] = [];
  for (;;) {
    const lineEnd = bytes.indexOf(13, start);
    const digits = bytes.toString('latin1', start, lineEnd);
    if (lineEnd < 0 || bytes[lineEnd + 1] !== 10 || !CHUNK_SIZE.test(digits)) return undefined;
    const end = lineEnd + 2 + parseInt(digits, 16);
    if (bytes[end] !== 13 || bytes[end + 1] !== 10) return undefined;
    if (end === lineEnd + 2) return end + 2 === bytes.length ? Buffer.concat(chunks) : undefined;
    chunks.push(bytes.subarray(lineEnd + 2, end));
    start = end + 2;
  }
}

/**
 * Reads bytes that are exactly one answer of the plainest form, after which the connection stays open. For
 * anything else, valid or not, it returns nothing, and Node's parser is the judge. The result shares no memory
 * with the bytes.
 */
export function parseWholeAnswer(bytes: Buffer, method: string): WholeAnswer | undefined {
  const bodyStart = bytes.indexOf('\r\n\r\n', 0, 'latin1') + 4;
  if (bodyStart < 4 || bodyStart > MAX_HEAD_BYTES) return undefined;
  const head = bytes.toString('latin1', 0, bodyStart - 2);
  if (!PLAIN_HEAD.test(head)) return undefined;
  const statusEnd = head.indexOf('\r');

  const rawHeaders: RawHeaders = [];
  /** The length as text, or `chunked`. */
  let framing: string | undefined;
  for (let start = statusEnd + 2; start < head.length;) {
    const colon = head.indexOf(':', start);
    const end = head.indexOf('\r', colon);
    const name = head.slice(start, colon);
    const value = head.slice(head[colon + 1] === ' ' ? colon + 2 : colon + 1, end);
    rawHeaders.push(name, value.trim());
    start = end + 2;
    const known = name.toLowerCase();
    if (
      known === 'connection'
        ? value.toLowerCase() !== 'keep-alive'
        : known === 'upgrade' || known === 'proxy-connection'
    )
      return undefined;
    if (known !== 'content-length' && known !== 'transfer-encoding') continue;
    if (framing !== undefined || (known === 'content-length') === (value === 'chunked')) return undefined;
    framing = value;
  }

  const statusCode = Number(head.slice(CODE_AT, CODE_AT + 3));
  const length = bytes.length - bodyStart;
  let body: Buffer | undefined;
  if (method === 'HEAD' || statusCode === 304) return undefined;
  if (statusCode === 204) body = length === 0 && framing === undefined ? NO_BYTES : undefined;
  else if (framing === 'chunked') body = unchunked(bytes, bodyStart);
  else if (framing === `${length}`) body = Buffer.from(bytes.subarray(bodyStart));
  return body && { statusCode, statusMessage: head.slice(CODE_AT + 4, statusEnd), rawHeaders, body };
}
