import { TextDecoder } from 'node:util';
import { namesNonAscii, patternForPiece } from './pattern.js';
import { GAVE_UP, MATCH, testInThread, UNTESTED } from './regex-thread.js';
import type { Skip } from './skipped.js';

/** As git does, a zero byte this early marks a file as binary. */
const SNIFFED_BYTES = 8000;
const MEBI = 1024 * 1024;
const MAX_NAMED_LINES = 10;

export const MATCH_LIMITS = {
  /** In characters. A longer line is tested in pieces. */
  lineLength: 64 * MEBI,
  /** How much of the line a piece sees on each side of the places where its matches may start. */
  context: 64 * 1024,
  /** Processor time for a line and for a file. Each grows with the text. */
  lineMs: 2000,
  lineMsPerMebi: 100,
  fileMs: 10_000,
  fileMsPerMebi: 1000,
};
type Limits = typeof MATCH_LIMITS;

export interface Outcome {
  /** The numbers of the lines that match. */
  lines: number[];
  /** Set if the file, or a part of it, was left out. */
  skip?: Skip;
}

function encodingOf(head: Buffer): string | undefined {
  const mark = head.toString('hex', 0, 4);
  // UTF-32LE's mark begins like UTF-16LE's.
  if (mark.startsWith('fffe') && mark !== 'fffe0000') return 'utf-16le';
  if (mark.startsWith('feff')) return 'utf-16be';
  return head.subarray(0, SNIFFED_BYTES).includes(0) ? undefined : 'utf-8';
}

/** The same bytes, with enough in the first chunk to tell the encoding. */
async function* withWholeHead(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let head: Buffer | undefined = Buffer.alloc(0);
  for await (const chunk of chunks) {
    if (!head) {
      yield chunk;
      continue;
    }
    head = Buffer.concat([head, chunk]);
    if (head.length >= SNIFFED_BYTES) {
      yield head;
      head = undefined;
    }
  }
  if (head) yield head;
}

function decodes(strict: TextDecoder, chunk?: Buffer): boolean {
  try {
    strict.decode(chunk, { stream: chunk !== undefined });
    return true;
  } catch {
    return false;
  }
}

const withoutReturn = (line: string): string => (line.endsWith('\r') ? line.slice(0, -1) : line);

/** Tests the text of one file, as it arrives. */
class LineMatcher {
  private readonly found: number[] = [];
  private readonly unsure: { reason: 'slow' | 'long'; line: number }[] = [];
  /** The number of the line that `rest` belongs to. */
  private number = 1;
  private rest = '';
  /** Whether the start of that line has been tested and dropped. */
  private isCut = false;
  private msLeft: number;
  private stoppedAt: number | undefined;

  constructor(
    private readonly pattern: RegExp,
    private readonly limits: Limits,
  ) {
    this.msLeft = limits.fileMs;
  }

  get isOutOfTime(): boolean {
    return this.stoppedAt !== undefined;
  }

  async write(text: string): Promise<void> {
    this.msLeft += (text.length / MEBI) * this.limits.fileMsPerMebi;
    const [first = '', ...others] = text.split('\n');
    const lines = [this.rest + first, ...others];
    this.rest = lines.pop() ?? '';
    await this.testLines(lines);
    if (this.rest.length <= this.limits.lineLength) return;
    await this.testPiece(this.rest, true);
    this.rest = this.rest.slice(-2 * this.limits.context);
    this.isCut = true;
  }

  async end(): Promise<Outcome> {
    if (this.rest !== '') await this.testLines([this.rest]);
    const named = this.unsure.slice(0, MAX_NAMED_LINES).map(({ line }) => `line ${line}`);
    if (this.unsure.length > named.length) named.push('more');
    if (this.stoppedAt !== undefined) named.push(`all from line ${this.stoppedAt}`);
    if (named.length === 0) return { lines: this.found };
    return {
      lines: this.found,
      skip: { reason: this.unsure[0]?.reason ?? 'slow', detail: named.join(', ') },
    };
  }

  private async testLines(endedLines: string[]): Promise<void> {
    let lines = endedLines.map(withoutReturn);
    if (this.isCut && lines.length > 0) {
      await this.testPiece(lines.shift() ?? '', false);
      // A match that is longer than the context may lie across a cut.
      if (this.found.at(-1) !== this.number) this.doubt('long');
      this.isCut = false;
      this.number++;
    }
    while (lines.length > 0 && !this.isOutOfTime) {
      const outcomes = await this.test(this.pattern, lines, 0, Infinity);
      for (const outcome of outcomes) {
        this.record(outcome);
        this.number++;
      }
      lines = lines.slice(outcomes.length);
    }
  }

  private async testPiece(piece: string, isCutAfter: boolean): Promise<void> {
    if (this.found.at(-1) === this.number) return;
    const { context } = this.limits;
    const pattern = patternForPiece(this.pattern, { before: this.isCut, after: isCutAfter });
    const [from, to] = [this.isCut ? context : 0, isCutAfter ? piece.length - context : Infinity];
    for (const outcome of await this.test(pattern, [piece], from, to)) this.record(outcome);
  }

  /** The outcomes of as many texts as there was time for. */
  private async test(pattern: RegExp, texts: string[], from: number, to: number): Promise<Uint8Array> {
    if (this.msLeft <= 0) this.stoppedAt ??= this.number;
    if (this.isOutOfTime) return new Uint8Array();
    const longest = texts.reduce((most, { length }) => Math.max(most, length), 0);
    const msForEach = this.limits.lineMs + (longest / MEBI) * this.limits.lineMsPerMebi;
    const request = { pattern, texts, from, to, msForEach, msInAll: this.msLeft };
    const { outcomes, spentMs } = await testInThread(request);
    this.msLeft -= spentMs;
    return outcomes.includes(UNTESTED) ? outcomes.subarray(0, outcomes.indexOf(UNTESTED)) : outcomes;
  }

  private record(outcome: number): void {
    if (outcome === MATCH) this.found.push(this.number);
    else if (outcome === GAVE_UP) this.doubt('slow');
  }

  private doubt(reason: 'slow' | 'long'): void {
    if (this.unsure.at(-1)?.line !== this.number && this.unsure.length <= MAX_NAMED_LINES)
      this.unsure.push({ reason, line: this.number });
  }
}

/** Rejects only if the chunks do, or if the thread that runs patterns fails. */
export async function matchFile(
  chunks: AsyncIterable<Buffer>,
  pattern: RegExp,
  limits = MATCH_LIMITS,
): Promise<Outcome> {
  const matcher = new LineMatcher(pattern, limits);
  let decoder: TextDecoder | undefined, strict: TextDecoder | undefined;
  let [isValid, hasNewline, hasLoneReturn] = [true, false, false];
  for await (const chunk of withWholeHead(chunks)) {
    if (!decoder) {
      const encoding = encodingOf(chunk);
      if (!encoding) return { lines: [], skip: { reason: 'binary' } };
      decoder = new TextDecoder(encoding);
      // An ASCII pattern also matches in Latin-1 and its like. Any other would miss there, so bad UTF-8 is reported.
      if (encoding === 'utf-8' && namesNonAscii(pattern)) strict = new TextDecoder(encoding, { fatal: true });
    }
    if (strict) isValid &&= decodes(strict, chunk);
    const text = decoder.decode(chunk, { stream: true });
    hasNewline ||= text.includes('\n');
    hasLoneReturn ||= !hasNewline && /\r./.test(text);
    await matcher.write(text);
    if (matcher.isOutOfTime) break;
  }
  await matcher.write(decoder?.decode() ?? '');
  const outcome = await matcher.end();
  if (strict && !(isValid && decodes(strict))) outcome.skip ??= { reason: 'encoding' };
  // As for grep, only a newline ends a line.
  if (hasLoneReturn && !hasNewline) outcome.skip ??= { reason: 'returns' };
  return outcome;
}
