// The blobs of a git scan, as lines of JSON in a file that every worker reads. A blob's key is its line's offset.
import { createReadStream } from 'node:fs';
import { appendFile, stat } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { ObjectReader } from './git.js';
import type { Item, Span } from './source.js';

const KEY_BYTES = 6;
const BUFFERED_LENGTH = 64 * 1024;
/** About twenty blobs. Fewer are not worth a range. */
export const MIN_RANGE_BYTES = 4096;

export interface ListedBlob {
  gitDir: string;
  id: string;
  /** Relative to the scanned folder, in Latin-1. */
  path: string;
  /** Set in a scan of history. */
  commit?: string;
}

export function keyAt(offset: number): Buffer {
  const key = Buffer.alloc(KEY_BYTES);
  key.writeUIntBE(offset, 0, KEY_BYTES);
  return key;
}

export function offsetOf(key: Buffer): number {
  return key.length === 0 ? 0 : key.readUIntBE(0, KEY_BYTES);
}

export class BlobListWriter {
  bytes = 0;
  private buffered = '';

  constructor(readonly file: string) {}

  async add(blob: ListedBlob): Promise<void> {
    this.buffered += `${JSON.stringify(blob)}\n`;
    if (this.buffered.length > BUFFERED_LENGTH) await this.flush();
  }

  async flush(): Promise<void> {
    await appendFile(this.file, this.buffered);
    this.bytes += Buffer.byteLength(this.buffered);
    this.buffered = '';
  }
}

/** The lines that begin at or after the offset `from`. */
export async function* readBlobList(file: string, from = 0): AsyncGenerator<[number, ListedBlob]> {
  // From one byte earlier, the first line is always the tail of one that began before.
  let offset = Math.max(0, from - 1);
  const input = createReadStream(file, { start: offset, encoding: 'latin1' });
  try {
    for await (const line of createInterface({ input })) {
      if (offset >= from) yield [offset, JSON.parse(Buffer.from(line, 'latin1').toString()) as ListedBlob];
      offset += line.length + 1;
    }
  } finally {
    input.destroy();
  }
}

/** Keeps git processes from one blob to the next, for the repository that was read last. */
export class BlobReaders {
  private idle: ObjectReader[] = [];

  async *stream({ gitDir, id }: ListedBlob): AsyncGenerator<Buffer> {
    for (const reader of this.idle) if (reader.gitDir !== gitDir) reader.close();
    this.idle = this.idle.filter((reader) => reader.gitDir === gitDir);
    const reader = this.idle.pop() ?? new ObjectReader(gitDir);
    try {
      yield* reader.stream(id);
    } finally {
      this.idle.push(reader);
    }
  }

  close(): void {
    for (const reader of this.idle.splice(0)) reader.close();
  }
}

export async function* walkBlobList(file: string, span: Span, readers: BlobReaders): AsyncGenerator<Item> {
  const { size } = await stat(file);
  const from = span.after ? offsetOf(span.after) + 1 : offsetOf(span.start);
  for await (const [offset, blob] of readBlobList(file, from)) {
    const middle: Item['middle'] = (end) => {
      const half = Math.floor(((end ? offsetOf(end) : size) - offset) / 2);
      return half < MIN_RANGE_BYTES ? undefined : keyAt(offset + half);
    };
    yield { key: keyAt(offset), open: () => readers.stream(blob), middle };
  }
}
