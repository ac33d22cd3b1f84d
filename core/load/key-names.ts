// The names of a member's busiest keys, as the text that it encrypts: a line of their lengths, the names, and padding.
// JSON would make a key of control characters six times as long.

/** The busiest keys get it first, and each of the others keeps its beginning. */
export const MAX_NAMES_BYTES = 2048;
const LEAST_NAME_BYTES = 64;
/** Encryption does not hide a length. */
const PADDED_TO_BYTES = 512;
const CUT = '+';

export interface KeyName {
  key: string;
  /** `key` is only its beginning. */
  isCut: boolean;
}

const encoder = new TextEncoder();

export function packKeyNames(keys: readonly string[]): string {
  const reserved = keys.map((key) => Math.min(LEAST_NAME_BYTES, encoder.encode(key).length));
  let spare = reserved.reduce((left, bytes) => left - bytes, MAX_NAMES_BYTES);
  const names = keys.map((key, index) => {
    const room = spare + (reserved[index] ?? 0);
    const { read, written } = encoder.encodeInto(key, new Uint8Array(room));
    spare = room - written;
    return key.slice(0, read);
  });
  const lengths = names.map((name, index) => `${name.length}${name === keys[index] ? '' : CUT}`);
  const text = `${lengths.join()}\n${names.join('')}`;
  return text + ' '.repeat(PADDED_TO_BYTES - (encoder.encode(text).length % PADDED_TO_BYTES));
}

export function unpackKeyNames(text: string): KeyName[] {
  const lengths = text.slice(0, text.indexOf('\n'));
  let end = lengths.length + 1;
  return (lengths.match(/\d+\+?/g) ?? []).map((length) => {
    const start = end;
    end += parseInt(length, 10);
    return { key: text.slice(start, end), isCut: length.endsWith(CUT) };
  });
}
