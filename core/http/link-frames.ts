import { ByteCollector } from '../data/bytes.js';
import { MAX_FORWARDED_HEADER_BYTES, SMALL_BODY_BYTES } from '../limits.js';
import { NO_BYTES } from './body-stream.js';

/** The name in the `Upgrade` header. Any change to the frames needs a new version. */
export const LINK_PROTOCOL = 'shardset-link/1';

/** What each kind of frame holds. `framing` is `-` if the body follows, or how many of the fields are trailers. */
export const FRAME = {
  /** Headers that count for every later request. */
  defaults: 0,
  /** Framing, method, path, headers, trailers; and the body. */
  request: 1,
  /** Framing, status, reason, headers, trailers; and the body. A status from 102 to 199 is interim. */
  response: 2,
  /** A part of a body. */
  data: 3,
  /** The body is complete: its trailers. */
  end: 4,
  /** The body broke off, or no response will come: why. */
  fail: 5,
  /** The other end's body or answer is not wanted. */
  cancel: 6,
  /** How many more bytes of its body the other end may send. The first one asks for a request's body. */
  credit: 7,
  /** The sender has heard nothing for a while. The receiver sends it back. */
  ping: 8,
} as const;

export interface Frame {
  type: number;
  /** Of the request. */
  id: number;
  fields: readonly string[];
  bytes: Buffer;
}

/** Type (1), id (4), length of the fields (4), length of the bytes (4). The fields are Latin-1, each ending in LF. */
const PREFIX_BYTES = 13;
export const MAX_FRAME_BODY_BYTES = SMALL_BODY_BYTES;
export const MAX_STREAM_ID = 2 ** 30;
/** A head and trailers, and what the sidecar adds. */
const MAX_TEXT_BYTES = 3 * MAX_FORWARDED_HEADER_BYTES;
const TEXT = /^[\t\n -~\x80-\xff]*\n$/;
export const NO_FIELDS: readonly string[] = [];

/** Gathers frames for one write. */
export class FrameEncoder {
  length = 0;
  private frames: { type: number; id: number; text: string; bytes: Buffer }[] = [];

  get count(): number {
    return this.frames.length;
  }

  add(type: number, id: number, fields: readonly string[], bytes: Buffer): void {
    const text = fields.length === 0 ? '' : `${fields.join('\n')}\n`;
    this.frames.push({ type, id, text, bytes });
    this.length += PREFIX_BYTES + text.length + bytes.length;
  }

  take(): Buffer {
    const all = Buffer.allocUnsafe(this.length);
    let offset = 0;
    for (const { type, id, text, bytes } of this.frames) {
      all[offset] = type;
      all.writeUInt32BE(id, offset + 1);
      all.writeUInt32BE(text.length, offset + 5);
      all.writeUInt32BE(bytes.length, offset + 9);
      offset += PREFIX_BYTES;
      if (text !== '') offset += all.write(text, offset, 'latin1');
      if (bytes.length > 0) all.set(bytes, offset);
      offset += bytes.length;
    }
    this.frames = [];
    this.length = 0;
    return all;
  }
}

export class FrameDecoder {
  /** The start of a frame that is not all here. */
  private partial: ByteCollector | undefined;

  constructor(private readonly onFrame: (frame: Frame) => void) {}

  /** Throws on a malformed frame. A frame's bytes are its own, so that keeping them keeps no larger buffer. */
  feed(chunk: Buffer): void {
    let bytes = chunk;
    if (this.partial) {
      this.partial.add(chunk);
      bytes = this.partial.bytes;
    }
    let offset = 0;
    while (offset + PREFIX_BYTES <= bytes.length) {
      const textLength = bytes.readUInt32BE(offset + 5);
      const bodyLength = bytes.readUInt32BE(offset + 9);
      if (textLength > MAX_TEXT_BYTES || bodyLength > MAX_FRAME_BODY_BYTES)
        throw new Error('a frame is too long');
      const bodyStart = offset + PREFIX_BYTES + textLength;
      const end = bodyStart + bodyLength;
      if (end > bytes.length) break;
      let fields = NO_FIELDS;
      if (textLength > 0) {
        const text = bytes.toString('latin1', offset + PREFIX_BYTES, bodyStart);
        // A request's text comes from its caller, who must not be able to break the link. Without fields it gets a 400.
        if (TEXT.test(text)) fields = text.slice(0, -1).split('\n');
        else if (bytes[offset] !== FRAME.request) throw new Error("a frame's fields are malformed");
      }
      const body = bodyLength === 0 ? NO_BYTES : Buffer.allocUnsafe(bodyLength);
      if (bodyLength > 0) bytes.copy(body, 0, bodyStart, end);
      this.onFrame({ type: bytes[offset] ?? 0, id: bytes.readUInt32BE(offset + 1), fields, bytes: body });
      offset = end;
    }
    if (offset === 0 && this.partial) return;
    this.partial = offset < bytes.length ? new ByteCollector(Infinity) : undefined;
    this.partial?.add(bytes.subarray(offset));
  }
}
