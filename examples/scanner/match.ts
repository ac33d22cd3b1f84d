import { StringDecoder } from 'node:string_decoder';
import { createContext, Script } from 'node:vm';

/** As git does, a zero byte this early marks a file as binary. */
const SNIFFED_BYTES = 8000;
const MAX_LINE_LENGTH = 16 * 1024 * 1024;
const MATCH_TIMEOUT_MS = 2000;

// In a script, because only there can a pattern that backtracks for ever be stopped.
const MATCH = new Script('lines.map(RegExp.prototype.test, pattern)');
const context = createContext();

function encodingOf(head: Buffer): 'utf8' | 'utf16le' | undefined {
  if (head[0] === 0xff && head[1] === 0xfe) return 'utf16le';
  return head.subarray(0, SNIFFED_BYTES).includes(0) ? undefined : 'utf8';
}

/** The numbers of the lines that match, and none for a binary file. An overlong line is tested piece by piece. */
export async function matchingLines(chunks: AsyncIterable<Buffer>, pattern: RegExp): Promise<number[]> {
  const found: number[] = [];
  let [decoder, rest, number]: [StringDecoder | undefined, string, number] = [undefined, '', 1];
  const test = (pieces: string[]): void => {
    const lines = pieces.map((line, index) =>
      (number + index === 1 ? line.replace(/^\ufeff/, '') : line).replace(/\r$/, ''),
    );
    const matches = MATCH.runInContext(Object.assign(context, { lines, pattern }), {
      timeout: MATCH_TIMEOUT_MS,
    }) as boolean[];
    matches.forEach(
      (isMatch, index) => isMatch && found.at(-1) !== number + index && found.push(number + index),
    );
  };
  for await (const chunk of chunks) {
    if (!decoder) {
      const encoding = encodingOf(chunk);
      if (!encoding) return [];
      decoder = new StringDecoder(encoding);
    }
    const [first = '', ...others] = decoder.write(chunk).split('\n');
    const lines = [rest + first, ...others];
    rest = lines.pop() ?? '';
    if (lines.length > 0) test(lines);
    number += lines.length;
    if (rest.length <= MAX_LINE_LENGTH) continue;
    test([rest]);
    // The overlap keeps a short match whole.
    rest = rest.slice(-SNIFFED_BYTES);
  }
  rest += decoder?.end() ?? '';
  if (rest !== '') test([rest]);
  return found;
}
