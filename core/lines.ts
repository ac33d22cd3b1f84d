/** Splits a byte stream into lines. A line that the stream's end cuts short is an error, not a line. */
export async function* readLines(
  chunks: AsyncIterable<Buffer>,
  maxLineBytes: number,
): AsyncGenerator<string> {
  let pending: Buffer[] = [];
  let pendingBytes = 0;
  const keep = (part: Buffer): void => {
    pending.push(part);
    pendingBytes += part.length;
    if (pendingBytes > maxLineBytes) throw new Error(`a line is longer than ${maxLineBytes} bytes`);
  };
  for await (const chunk of chunks) {
    let start = 0;
    for (let end = chunk.indexOf('\n'); end >= 0; end = chunk.indexOf('\n', start)) {
      keep(chunk.subarray(start, end));
      if (pendingBytes > 0) yield Buffer.concat(pending).toString();
      pending = [];
      pendingBytes = 0;
      start = end + 1;
    }
    keep(chunk.subarray(start));
  }
  if (pendingBytes > 0) throw new Error('the stream ended in the middle of a line');
}
