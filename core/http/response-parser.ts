import { MAX_FORWARDED_HEADER_BYTES } from '../limits.js';
import { headerValue, type RawHeaders } from './headers.js';
import { NO_BYTES } from './body-stream.js';

const HEAD =
  /^HTTP\/1\.[01] [1-9]\d\d(?: [\t -~\x80-\xff]*)?\r?\n(?:[\w!#$%&'*+.^`|~-]+:[\t -~\x80-\xff]*\r?\n)*\r?\n$/;
const TRAILERS = /^(?:[\w!#$%&'*+.^`|~-]+:[\t -~\x80-\xff]*\r?\n)*\r?\n$/;
const FOLD = /\r?\n[ \t]+/g;
const CHUNK_SIZE = /^0*[\da-f]{1,12}[ \t]*(?:;[\t -~\x80-\xff]*)?\r\n$/i;
const LENGTH = /^\d{1,15}$/;
const VERSION = 'HTTP/1.';
const CODE_AT = 'HTTP/1.1 '.length;
const [TAB, LF, CR, SPACE] = [9, 10, 13, 32];

export interface ResponseHead {
  status: number;
  /** Absent in HTTP/2, and in the sidecar's own answers. */
  statusMessage: string | undefined;
  headers: RawHeaders;
}

type Step = 'head' | 'body' | 'untilClose' | 'chunkSize' | 'chunk' | 'chunkEnd' | 'trailers' | 'done';

const isBlank = (code: number): boolean => code === SPACE || code === TAB || code === CR;

/** Splits header lines that are known to be well-formed. */
function fieldsOf(text: string, start: number): RawHeaders {
  const fields: RawHeaders = [];
  for (let colon = text.indexOf(':', start); colon >= 0; colon = text.indexOf(':', start)) {
    const lineEnd = text.indexOf('\n', colon);
    let from = colon + 1;
    let to = lineEnd;
    while (isBlank(text.charCodeAt(from))) from++;
    while (to > from && isBlank(text.charCodeAt(to - 1))) to--;
    fields.push(text.slice(start, colon), text.slice(from, to));
    start = lineEnd + 1;
  }
  return fields;
}

/** Returns the text if it fits the grammar, with any folded line read as a space (RFC 9112, section 5.2). */
function wellFormed(text: string, grammar: RegExp): string | undefined {
  if (grammar.test(text)) return text;
  const unfolded = text.replace(FOLD, ' ');
  return grammar.test(unfolded) ? unfolded : undefined;
}

/** Reads one HTTP/1 response, in whatever pieces it comes. It refuses any framing that has two readings. */
export class ResponseParser {
  head: ResponseHead | undefined;
  trailers: RawHeaders | undefined;
  /** Once set, nothing more is read. */
  fault: string | undefined;
  /** Whether the connection may carry another request after this response. */
  keepsAlive = false;
  private step: Step = 'head';
  /** The part of a head, a chunk's size or the trailers that has come. */
  private text = '';
  private isLineEmpty = true;
  private bytesLeft = 0;

  constructor(
    private readonly method: string,
    private readonly asksUpgrade: boolean,
    private readonly listener: { onInterim(head: ResponseHead): void },
  ) {}

  get isDone(): boolean {
    return this.step === 'done';
  }

  /** Returns a copy of what the bytes hold of the body. After a 101, that is all of them. */
  feed(bytes: Buffer, length = bytes.length): Buffer {
    let body: Buffer = NO_BYTES;
    let bodyLength = 0;
    for (let offset = 0; offset < length && this.fault === undefined;) {
      const { step } = this;
      if (step === 'done') {
        this.keepsAlive = false;
        break;
      }
      if (step !== 'body' && step !== 'chunk' && step !== 'untilClose') {
        offset = this.readText(bytes, offset, length);
        continue;
      }
      const end = Math.min(length, offset + this.bytesLeft);
      if (bodyLength === 0) body = Buffer.allocUnsafe(length - offset);
      bodyLength += bytes.copy(body, bodyLength, offset, end);
      this.bytesLeft -= end - offset;
      offset = end;
      if (this.bytesLeft === 0) this.step = step === 'body' ? 'done' : 'chunkEnd';
    }
    return bodyLength === body.length ? body : body.subarray(0, bodyLength);
  }

  /** The other end has closed the connection in good order. */
  feedEnd(): void {
    if (this.step === 'untilClose') this.step = 'done';
    else if (!this.isDone) this.fault ??= 'the connection was closed';
  }

  /** Reads up to the end of a line, or for a head or trailers of a blank line. Returns where it stopped. */
  private readText(bytes: Buffer, start: number, length: number): number {
    const isSection = this.step === 'head' || this.step === 'trailers';
    let { isLineEmpty } = this;
    let end = start;
    let isWhole = false;
    while (end < length && !isWhole) {
      const byte = bytes[end++];
      isWhole = byte === LF && (isLineEmpty || !isSection);
      if (byte !== CR) isLineEmpty = byte === LF;
    }
    this.isLineEmpty = isLineEmpty;
    const text = this.text + bytes.toString('latin1', start, end);
    this.text = isWhole ? '' : text;
    if (text.length > MAX_FORWARDED_HEADER_BYTES)
      this.fault = `the answer's headers are over ${MAX_FORWARDED_HEADER_BYTES} bytes`;
    else if (isWhole) this.fault = this.accept(text);
    else if (this.step === 'head' && text.length - (end - start) < VERSION.length) {
      // The first bytes are checked at once, since a server of another protocol may never send a blank line.
      if (text !== '\r' && !VERSION.startsWith(text.slice(0, VERSION.length)))
        this.fault = "the answer's head is not valid HTTP/1";
    }
    return end;
  }

  /** Returns the fault, if there is one. */
  private accept(text: string): string | undefined {
    if (this.step === 'head') return text === '\r\n' ? undefined : this.acceptHead(text);
    if (this.step === 'trailers') {
      const section = wellFormed(text, TRAILERS);
      if (section === undefined) return "the answer's trailers are malformed";
      if (section.length > 2) this.trailers = fieldsOf(section, 0);
      this.step = 'done';
    } else if (this.step === 'chunkEnd') {
      if (text !== '\r\n') return 'a chunk of the answer is longer than it says';
      this.step = 'chunkSize';
    } else {
      if (!CHUNK_SIZE.test(text)) return 'a chunk of the answer has no valid size';
      this.bytesLeft = parseInt(text, 16);
      this.step = this.bytesLeft > 0 ? 'chunk' : 'trailers';
    }
    return undefined;
  }

  private acceptHead(given: string): string | undefined {
    const text = wellFormed(given, HEAD);
    if (text === undefined) return "the answer's head is not valid HTTP/1";
    const lineEnd = text.indexOf('\n');
    const status = Number(text.slice(CODE_AT, CODE_AT + 3));
    const statusMessage = text.slice(
      CODE_AT + 4,
      text.charCodeAt(lineEnd - 1) === CR ? lineEnd - 1 : lineEnd,
    );
    const head = { status, statusMessage, headers: fieldsOf(text, lineEnd + 1) };
    if (status < 200 && status !== 101) return void this.listener.onInterim(head);
    const fault = this.chooseFraming(head, text[VERSION.length] === '1');
    if (fault === undefined) this.head = head;
    return fault;
  }

  private chooseFraming({ status, headers }: ResponseHead, isHttp11: boolean): string | undefined {
    const length = headerValue(headers, 'content-length');
    const coding = headerValue(headers, 'transfer-encoding');
    if (status === 101 && !this.asksUpgrade) return 'the answer switches protocols unasked';
    if (length !== undefined && (coding !== undefined || !LENGTH.test(length)))
      return "the answer's length is ambiguous";
    if (coding !== undefined && coding.toLowerCase() !== 'chunked')
      return 'the answer has a transfer coding other than chunked';

    this.keepsAlive = isHttp11 && !/close/i.test(headerValue(headers, 'connection') ?? '');
    this.bytesLeft = length === undefined || status === 101 ? Infinity : Number(length);
    if (status !== 101 && (this.method === 'HEAD' || status === 204 || status === 304)) {
      // Some apps send the body regardless, and it must never pass for the next caller's response.
      this.keepsAlive &&= coding === undefined && !(Number(length) > 0);
      this.step = 'done';
    } else if (status !== 101 && coding !== undefined) this.step = 'chunkSize';
    else if (this.bytesLeft < Infinity) this.step = this.bytesLeft > 0 ? 'body' : 'done';
    else {
      this.keepsAlive = false;
      this.step = 'untilClose';
    }
    return undefined;
  }
}
