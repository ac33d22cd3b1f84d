// An id that an app has issued travels in an envelope, `ss1.KEY.ID`, with the key of the request that it answered in
// base64url. So any door can route it with no table. Clients keep envelopes across upgrades: this is a stored format.
import { isValidText, MAX_KEY_BYTES } from '../limits.js';

const ENVELOPE = /^ss1\.([\w-]+)\.(.+)$/s;

const encoded = (key: string): string => Buffer.from(key).toString('base64url');

export function wrapId(key: string, id: string): string {
  return `ss1.${encoded(key)}.${id}`;
}

/** Returns nothing for text that `wrapId` cannot have made, which is then an id like any other. */
export function unwrapId(text: string): { key: string; id: string } | undefined {
  const [, written, id] = ENVELOPE.exec(text) ?? [];
  if (written === undefined || id === undefined) return undefined;
  const key = Buffer.from(written, 'base64url').toString();
  return encoded(key) === written && isValidText(key, MAX_KEY_BYTES) ? { key, id } : undefined;
}
