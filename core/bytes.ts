/** Gathers chunks in one buffer. A list of them would cost some 200 times the size of a body sent bytewise. */
export class ByteCollector {
  length = 0;
  private room: Buffer = Buffer.alloc(0);

  constructor(private readonly maxBytes: number) {}

  get bytes(): Buffer {
    return this.room.subarray(0, this.length);
  }

  /** Returns false, and keeps none of the chunk, if it would pass the limit. */
  add(chunk: Buffer): boolean {
    const length = this.length + chunk.length;
    if (length > this.maxBytes) return false;
    if (length > this.room.length) {
      const larger = Buffer.allocUnsafe(Math.min(this.maxBytes, Math.max(length, 2 * this.room.length)));
      this.bytes.copy(larger);
      this.room = larger;
    }
    chunk.copy(this.room, this.length);
    this.length = length;
    return true;
  }
}
