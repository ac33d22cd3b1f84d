// SQS takes the characters that XML 1.0 can carry, and counts them as Unicode code points.

// oxlint-disable-next-line no-control-regex
export const OUTSIDE_XML = /[^\x09\x0a\x0d\x20-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u;

/** Throws on bad bytes, which would otherwise change a message in silence. */
export const UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function isLongerThan(text: string, characters: number): boolean {
  // A code point takes one or two UTF-16 units.
  return text.length > 2 * characters || Array.from(text).length > characters;
}
