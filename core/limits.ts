import { Problem } from './errors.js';

export const MAX_SHARDS = 65_536;
export const MAX_KEY_BYTES = 4096;
/** A machine is part of a key in the mark store, which takes 1,978 bytes in all. */
export const MAX_MACHINE_BYTES = 1024;
export const MAX_JSON_BODY_BYTES = 64 * 1024;
/** A body that must be held whole: of an idempotent, guarded or broadcast call, or an entity's message. */
export const MAX_HELD_BODY_BYTES = 1024 * 1024;
export const MAX_IDEMPOTENCY_KEY_BYTES = 256;

const LONE_SURROGATE = /\p{Surrogate}/u;

/** Two strings with different lone surrogates share their UTF-8 bytes, so they are refused, not merged. */
export function checkText(name: string, text: string, maxBytes: number): void {
  if (text === '') throw new Problem('bad_request', `${name} is empty`);
  if (LONE_SURROGATE.test(text)) throw new Problem('bad_request', `${name} is not valid Unicode`);
  if (Buffer.byteLength(text) > maxBytes) {
    throw new Problem('too_large', `${name} is longer than ${maxBytes} bytes of UTF-8`);
  }
}
