import { MAX_KEY_BYTES } from '../../core/limits.js';
import { ShardSetError } from '../error.js';

/** Text stands for its UTF-8. */
export type RangeKey = string | Uint8Array;

export function hex(key: RangeKey): string {
  const bytes = Buffer.from(key);
  if (typeof key === 'string' && bytes.toString() !== key)
    throw new ShardSetError('bad_request', 'a key is not valid Unicode');
  if (bytes.length > MAX_KEY_BYTES)
    throw new ShardSetError('too_large', `a key is over ${MAX_KEY_BYTES} bytes`);
  return bytes.toString('hex');
}
