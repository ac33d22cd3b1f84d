/** Follows a stream's bytes, to know where it can be ended without tearing a message. */
export interface Boundaries {
  readonly isBetween: boolean;
  /** What tells the reader that the end is meant. */
  readonly closingBytes: Buffer;
  /** Reads the chunk, or with `stops` only up to the next boundary. Returns how many bytes it read. */
  scan(chunk: Buffer, stops: boolean): number;
}

const NOTHING = Buffer.alloc(0);
const CLOSE_OPCODE = 8;
/** Close frames with the code 1012, "service restart". A client's must be masked, and zeros are a mask. */
const SERVER_CLOSE = Buffer.from([0x88, 0x02, 0x03, 0xf4]);
const CLIENT_CLOSE = Buffer.from([0x88, 0x82, 0, 0, 0, 0, 0x03, 0xf4]);
const MASK_BYTES = 4;

/** The frames of one direction of a WebSocket (RFC 6455, section 5.2). */
export class WebSocketFrames implements Boundaries {
  private step: 'opcode' | 'length' | 'longLength' | 'payload' = 'opcode';
  /** Of the long length or of the payload, whichever is being read. */
  private bytesLeft = 0;
  private length = 0;
  private maskBytes = 0;
  private hasClosed = false;

  constructor(private readonly sender: 'client' | 'server') {}

  get isBetween(): boolean {
    return this.step === 'opcode';
  }

  get closingBytes(): Buffer {
    if (this.hasClosed) return NOTHING;
    return this.sender === 'client' ? CLIENT_CLOSE : SERVER_CLOSE;
  }

  scan(chunk: Buffer, stops: boolean): number {
    let offset = 0;
    while (offset < chunk.length && !(stops && this.isBetween)) {
      if (this.step === 'payload') {
        const count = Math.min(this.bytesLeft, chunk.length - offset);
        offset += count;
        this.expectPayload(this.bytesLeft - count);
      } else {
        this.readHeader(chunk[offset] ?? 0);
        offset++;
      }
    }
    return offset;
  }

  private readHeader(byte: number): void {
    if (this.step === 'opcode') {
      this.hasClosed ||= (byte & 0x0f) === CLOSE_OPCODE;
      this.step = 'length';
    } else if (this.step === 'length') {
      const length = byte & 0x7f;
      this.maskBytes = byte & 0x80 ? MASK_BYTES : 0;
      if (length < 126) return this.expectPayload(length + this.maskBytes);
      this.step = 'longLength';
      this.bytesLeft = length === 126 ? 2 : 8;
      this.length = 0;
    } else {
      this.length = this.length * 256 + byte;
      this.bytesLeft--;
      if (this.bytesLeft === 0) this.expectPayload(this.length + this.maskBytes);
    }
  }

  private expectPayload(bytes: number): void {
    this.bytesLeft = bytes;
    this.step = bytes > 0 ? 'payload' : 'opcode';
  }
}

const [LF, CR, COLON] = [10, 13, 58];

/** The events of a `text/event-stream`. A blank line ends one, and a comment between two belongs to neither. */
export class ServerSentEvents implements Boundaries {
  readonly closingBytes = NOTHING;
  private isInLine = false;
  private isInEvent = false;
  private followsCr = false;

  get isBetween(): boolean {
    return !this.isInLine && !this.isInEvent;
  }

  scan(chunk: Buffer, stops: boolean): number {
    for (let offset = 0; offset < chunk.length; offset++) {
      const byte = chunk[offset];
      const endsCrLf = byte === LF && this.followsCr;
      if (stops && this.isBetween && !endsCrLf) return offset;
      this.followsCr = byte === CR;
      if (endsCrLf) continue;
      const endsLine = byte === LF || byte === CR;
      if (!this.isInLine) this.isInEvent = !endsLine && (this.isInEvent || byte !== COLON);
      this.isInLine = !endsLine;
    }
    return chunk.length;
  }
}

/** The ends of compressed events cannot be seen. An app flushes after each event, so any read's end counts as one. */
export const BETWEEN_READS: Boundaries = {
  isBetween: true,
  closingBytes: NOTHING,
  scan: (chunk, stops) => (stops ? 0 : chunk.length),
};
