import { Problem } from '../errors.js';

export function percentDecoded(name: string, text: string): string {
  try {
    // Raw bytes above ASCII have no agreed encoding, so they could name another key than was meant.
    if (/^[ -~]*$/.test(text)) return text.includes('%') ? decodeURIComponent(text) : text;
  } catch {
    // Reported below.
  }
  throw new Problem('bad_request', `${name} is not percent-encoded UTF-8`);
}

/** Splits `SEGMENT/path?query`. Nothing is normalised: `..` is a key like any other, and the path is the app's. */
export function splitTarget(text: string): { segment: string; path: string } {
  const end = text.search(/[/?]|$/);
  const rest = text.slice(end);
  return { segment: text.slice(0, end), path: rest.startsWith('/') ? rest : `/${rest}` };
}
