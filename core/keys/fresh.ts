import { murmur2, shardOf, type HashName } from './hash.js';

/** The chance that so many tries for each shard all miss a given one is e^-32. */
const TRIES_PER_SHARD = 32;

export interface FreshKey {
  key: string;
  shard: number;
}

/**
 * Searches for a key that has the random text in it, and that falls into a wanted shard. It takes about as many tries
 * as there are shards for each wanted one, so the caller should know that there is one.
 */
export function freshKey(
  random: string,
  { shards, hash }: { shards: number; hash: HashName },
  isWanted: (shard: number) => boolean,
): FreshKey | undefined {
  const start = murmur2(random);
  for (let tries = 0; tries < TRIES_PER_SHARD * shards; tries++) {
    // A counter that took even steps would favour some shards, under every hash but murmur2.
    const counter = murmur2(`${start + tries}`) >>> 0;
    const key = hash === 'explicit' ? `${counter % shards}/${random}` : random + counter.toString(36);
    const shard = shardOf(key, shards, hash);
    if (shard !== undefined && isWanted(shard)) return { key, shard };
  }
  return undefined;
}
