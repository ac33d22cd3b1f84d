import { ByteCollector, decodeUtf8 } from './bytes.js';
import { FormatError } from '../errors.js';

/** Splits a byte stream into lines. A line that the stream's end cuts short is an error, not a line. */
export async function* readLines(
  chunks: AsyncIterable<Buffer>,
  maxLineBytes: number,
): AsyncGenerator<string> {
  let line = new ByteCollector(maxLineBytes);
  const keep = (part: Buffer): void => {
    if (!line.add(part)) throw new FormatError(`a line is longer than ${maxLineBytes} bytes`);
  };
  for await (const chunk of chunks) {
    let start = 0;
    for (let end = chunk.indexOf('\n'); end >= 0; end = chunk.indexOf('\n', start)) {
      keep(chunk.subarray(start, end));
      const text = decodeUtf8(line.bytes, 'a line');
      if (text !== '') yield text;
      line = new ByteCollector(maxLineBytes);
      start = end + 1;
    }
    keep(chunk.subarray(start));
  }
  if (line.length > 0) throw new FormatError('the stream ended in the middle of a line');
}
