import { FormatError } from '../errors.js';

const NO_ROOM = Buffer.alloc(0);
const UTF8 = new TextDecoder('utf-8', { fatal: true });

/** Drops a leading byte-order mark, and throws on bytes that are not UTF-8. `what` names them in the error. */
export function decodeUtf8(bytes: Uint8Array, what: string): string {
  try {
    return UTF8.decode(bytes);
  } catch {
    throw new FormatError(`${what} is not UTF-8`);
  }
}

/** Gathers chunks in one buffer. A list of them would cost some 200 times the size of a body sent bytewise. */
export class ByteCollector {
  length = 0;
  private room: Buffer = NO_ROOM;

  constructor(private readonly maxBytes: number) {}

  get bytes(): Buffer {
    return this.length === this.room.length ? this.room : this.room.subarray(0, this.length);
  }

  /** Returns false, and keeps none of the chunk, if it would pass the limit. */
  add(chunk: Buffer): boolean {
    const length = this.length + chunk.length;
    if (length > this.maxBytes) return false;
    if (length > this.room.length) {
      const larger = Buffer.allocUnsafe(Math.min(this.maxBytes, Math.max(length, 2 * this.room.length)));
      if (this.length > 0) larger.set(this.bytes);
      this.room = larger;
    }
    this.room.set(chunk, this.length);
    this.length = length;
    return true;
  }
}
