import { ByteCollector } from '../data/bytes.js';

interface ByteSource {
  destroyed: boolean;
  readableEnded: boolean;
  on(event: 'data' | 'end' | 'close', listener: (chunk: Buffer) => void): unknown;
  off(event: 'data', listener: (chunk: Buffer) => void): unknown;
}

/** Returns nothing if the stream holds more than `maxBytes`, and then leaves it open for a response. */
export function readUpTo(stream: ByteSource, maxBytes: number): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    const collected = new ByteCollector(maxBytes);
    const collect = (chunk: Buffer): void => {
      if (collected.add(chunk)) return;
      stream.off('data', collect);
      resolve(undefined);
    };
    const cutShort = (): void => reject(new Error('the body was cut short'));
    if (stream.destroyed) cutShort();
    stream.on('data', collect);
    stream.on('end', () => resolve(collected.bytes));
    stream.on('close', () => {
      if (!stream.readableEnded) cutShort();
    });
  });
}
