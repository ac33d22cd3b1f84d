import { Problem } from '../errors.js';
import { murmur2 } from '../keys/hash.js';
import { MAX_CHAIN_LINKS } from '../limits.js';

/**
 * The calls on whose behalf a call is made, outermost first. A link is `SHARD.KEY_HASH.CALL_ID`, so it shows no
 * key. That of a guarded or broadcast call has only the id. That of a shard handler, which is no call, has no key.
 */
export type Chain = readonly string[];

export const NO_CHAIN: Chain = [];

const LINK = /^\d{0,5}\.[0-9a-z]{0,7}\.[\w-]{1,32}$/;
const SHARD_HANDLER_LINK = /^\d+\.\./;

export function keyHashOf(key: string): string {
  return (murmur2(key) >>> 0).toString(36);
}

export function formatLink(id: string, target?: { shard: number; key?: string }): string {
  return `${target?.shard ?? ''}.${target?.key === undefined ? '' : keyHashOf(target.key)}.${id}`;
}

export function isShardHandler(link: string): boolean {
  return SHARD_HANDLER_LINK.test(link);
}

/** Whether a call with this chain is made on behalf of no other call. */
export function isOutermost(chain: Chain): boolean {
  return chain.length <= 1 && chain.every(isShardHandler);
}

export function parseLink(link: string): { shard: number | undefined; keyHash: string; id: string } {
  const [shard = '', keyHash = '', id = ''] = link.split('.');
  return { shard: shard === '' ? undefined : Number(shard), keyHash, id };
}

export function parseChain(text: string | undefined): Chain {
  if (!text) return NO_CHAIN;
  const links = text.split(',').map((link) => link.trim());
  if (!links.every((link) => LINK.test(link)))
    throw new Problem('bad_request', 'Shardset-Chain must be a copy of the header that the app got');
  return links;
}

export function hasCall(chain: Chain, id: string): boolean {
  return chain.some((link) => link.endsWith(`.${id}`));
}

export function hasKey(chain: Chain, key: string): boolean {
  if (chain.length === 0) return false;
  const part = `.${keyHashOf(key)}.`;
  return chain.some((link) => link.includes(part));
}

/** One link for each of the shards that `isWanted`, and no more than a chain may have. */
export function linksOfShards(links: Chain, isWanted: (shard: number) => boolean): Chain {
  const byShard = new Map<number, string>();
  for (const link of links) {
    const { shard } = parseLink(link);
    if (shard !== undefined && isWanted(shard)) byShard.set(shard, link);
  }
  return [...byShard.values()].slice(0, MAX_CHAIN_LINKS);
}

/** Throws unless there is room for one more call. */
export function checkDepth(chain: Chain): void {
  if (chain.length >= MAX_CHAIN_LINKS)
    throw new Problem('call_cycle', `calls are nested ${MAX_CHAIN_LINKS} deep, which looks like a loop`);
}
