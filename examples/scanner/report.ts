import type { Outcome } from './match.js';
import { isFailure, SKIP_REASONS } from './skipped.js';
import { keyOf } from './source.js';

/** What became of a file, a folder or a repository. */
export interface Result extends Outcome {
  /** Relative to the scanned folder. */
  path: Buffer;
  commit?: string;
}

function escapeControls(text: string): string {
  return text.replace(/\p{Cc}/gu, (it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A name with a control character is quoted, so that it can neither forge a line nor steer a terminal. */
export function shownPath(path: Buffer): Buffer {
  const text = path.toString() || '.';
  if (!/\p{Cc}/u.test(text)) return path.length > 0 ? path : Buffer.from(text);
  if (Buffer.from(text).equals(path)) return Buffer.from(escapeControls(JSON.stringify(text)));
  // It is not UTF-8, so its bytes are spelled out.
  const ascii = JSON.stringify(path.toString('latin1'));
  return Buffer.from(ascii.replace(/[\x7f-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`));
}

/** In Latin-1. */
function placeOf({ commit, path }: Result): string {
  return `${commit ? `${commit}:` : ''}${shownPath(path).toString('latin1')}`;
}

function byPath(results: readonly Result[]): Result[] {
  const keyed = results.map((result) => ({ result, key: keyOf(result.path) }));
  return keyed.sort((a, b) => a.key.compare(b.key)).map(({ result }) => result);
}

export function formatFindings(results: readonly Result[]): Buffer {
  const places = new Map<string, number[]>();
  for (const result of byPath(results)) {
    // A repository and one inside it may both have committed a path.
    const [place, earlier] = [placeOf(result), places.get(placeOf(result))];
    places.set(
      place,
      earlier ? [...new Set([...earlier, ...result.lines])].sort((a, b) => a - b) : result.lines,
    );
  }
  return Buffer.concat(
    [...places].map(([place, lines]) =>
      Buffer.from(lines.map((it) => `${place}:${it}\n`).join(''), 'latin1'),
    ),
  );
}

/** Names each failure, or with `namesAll` everything that was left out, and then counts by reason. */
export function formatSkipped(results: readonly Result[], namesAll: boolean): Buffer {
  const skipped = byPath(results.filter(({ skip }) => skip));
  const names = skipped.flatMap((result) => {
    const { skip } = result;
    if (!skip || !(namesAll || isFailure(skip))) return [];
    const why = SKIP_REASONS[skip.reason].text + (skip.detail ? ` (${escapeControls(skip.detail)})` : '');
    return [Buffer.from(`skipped ${placeOf(result)}: `, 'latin1'), Buffer.from(`${why}\n`)];
  });
  const counts = Object.entries(SKIP_REASONS).flatMap(([reason, { text }]) => {
    const count = skipped.filter(({ skip }) => skip?.reason === reason).length;
    return count > 0 ? [`  ${text}: ${count}\n`] : [];
  });
  return Buffer.concat([...names, Buffer.from(`left out: ${skipped.length}\n${counts.join('')}`)]);
}
