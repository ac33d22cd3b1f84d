export const HASH_NAMES = ['murmur2', 'shardcake', 'pekko', 'explicit'] as const;
export type HashName = (typeof HASH_NAMES)[number];

const KAFKA_SEED = 0x9747b28c;
const MURMUR_MULTIPLIER = 0x5bd1e995;
const ABOVE_ASCII = /[\u0080-\uffff]/;
/** One spelling for each number, since apps disagree on what 010 or 1e1 is. */
const LEADING_SHARD = /^(0|[1-9][0-9]{0,4})(?:\/|$)/;

function littleEndian(bytes: string, start: number, length: number): number {
  let word = 0;
  for (let index = 0; index < length; index++) word |= bytes.charCodeAt(start + index) << (8 * index);
  return word;
}

/** 32-bit MurmurHash2 of the key's UTF-8 bytes, with Kafka's seed, as a signed integer. */
export function murmur2(key: string): number {
  // One character for each byte. Most keys are that already, and need no buffer.
  const bytes = ABOVE_ASCII.test(key) ? Buffer.from(key).toString('latin1') : key;
  const tailLength = bytes.length % 4;
  const tailStart = bytes.length - tailLength;
  let hash = KAFKA_SEED ^ bytes.length;
  for (let offset = 0; offset < tailStart; offset += 4) {
    const word = Math.imul(littleEndian(bytes, offset, 4), MURMUR_MULTIPLIER);
    hash = Math.imul(hash, MURMUR_MULTIPLIER) ^ Math.imul(word ^ (word >>> 24), MURMUR_MULTIPLIER);
  }
  if (tailLength > 0) hash = Math.imul(hash ^ littleEndian(bytes, tailStart, tailLength), MURMUR_MULTIPLIER);
  hash = Math.imul(hash ^ (hash >>> 13), MURMUR_MULTIPLIER);
  return hash ^ (hash >>> 15);
}

/** Java's `String.hashCode`, which runs over UTF-16 code units. */
export function javaHashCode(key: string): number {
  let hash = 0;
  for (let index = 0; index < key.length; index++) hash = (Math.imul(hash, 31) + key.charCodeAt(index)) | 0;
  return hash;
}

/** Returns nothing for a key that names no shard of the set, and for a hash of a later release. */
export function shardOf(key: string, shards: number, hash: HashName): number | undefined {
  switch (hash) {
    case 'murmur2':
      return (murmur2(key) & 0x7fffffff) % shards;
    case 'shardcake':
    case 'pekko':
      // Pekko differs from Shardcake only at -2^31, where it yields a negative shard. We drop that sign.
      return Math.abs(javaHashCode(key) % shards);
    case 'explicit': {
      const shard = Number(LEADING_SHARD.exec(key)?.[1]);
      return shard < shards ? shard : undefined;
    }
    default:
      return undefined;
  }
}
