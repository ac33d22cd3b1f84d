import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { FormatError } from '../core/errors.js';

const NOT_TEXT = 'it is neither UTF-8, nor UTF-16 with a byte-order mark; save it as UTF-8';

function decode(bytes: Uint8Array): string {
  try {
    return new TextDecoder(getBOMEncoding(bytes) ?? 'utf-8', { fatal: true }).decode(bytes);
  } catch (error) {
    throw new FormatError(NOT_TEXT, { cause: error });
  }
}

/** The text of a YAML or JSON file that a user saved, in the encodings that kubectl reads. */
export function fileText(bytes: Uint8Array): string {
  const text = decode(bytes);
  // Neither format allows a NUL, and the YAML parser would take one for part of a name.
  if (text.includes('\0')) throw new FormatError(NOT_TEXT);
  return text;
}
