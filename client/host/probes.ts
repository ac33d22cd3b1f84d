// A chain shows who asked whom, but not whose message is queued behind whose. So a mailbox in which a nested
// message waits follows its running handler's asks, from entity to entity. That finds the deadlocks of two
// separate calls, and on its way tells each releasing shard which calls its handoff is waiting for.
import { MAX_CHAIN_LINKS } from '../../core/limits.js';
import { formatLink, isShardHandler, NO_CHAIN, parseLink, type Chain } from '../../core/routing/chain.js';
import { HEADER } from '../../core/http/headers.js';
import { newId, type CallContext, type PendingAsk } from '../call-context.js';
import { encoded } from '../http.js';
import type { Exchange } from './exchange.js';
import type { Hosting } from './hosting.js';
import { readTarget, writeReply } from './wire.js';

const PROBE_QUERY = 'probe=';
const PROBE_SILENCE_MS = 2000;
const MAX_ASKS_FOLLOWED = 64;
const MAX_LINKS_FOUND = 1024;

interface Target {
  hosting: Hosting;
  path: string;
  key: string;
}

/** Resolves to nothing unless an SDK has answered. */
async function sendProbe(
  { hosting, path, key }: Target,
  chain: Chain,
  probeId: string,
): Promise<Chain | undefined> {
  try {
    // With no body, so that no release can take it for a message.
    const response = await hosting.http.call({
      method: 'POST',
      path: `/v1/route/${encoded('key', key)}${path}?${PROBE_QUERY}${probeId}`,
      headers: { [HEADER.chain]: chain.join(), [HEADER.nested]: 'probe' },
      body: '',
      silenceMs: PROBE_SILENCE_MS,
    });
    return response.ok ? [...response.json<string[]>()] : undefined;
  } catch {
    // The next probe follows soon.
    return undefined;
  }
}

/**
 * Has the sidecar call whichever object serves the key, without a message and without waiting for the key's turn.
 * Resolves to whether one has answered.
 */
export async function callHost(target: Target, shard: number): Promise<boolean> {
  return (await sendProbe(target, [formatLink(newId(), { shard, key: target.key })], newId())) !== undefined;
}

/** Notes, until it has settled, that the handler waits for this ask. */
export function noteAsk<T>(context: CallContext | undefined, target: Target, asking: Promise<T>): Promise<T> {
  if (!context) return asking;
  const ask: PendingAsk = {
    async probe(chain, probeId) {
      if (!target.hosting.owners.allowsUnrouted) return NO_CHAIN;
      return (await sendProbe(target, chain, probeId)) ?? NO_CHAIN;
    },
  };
  context.asks ??= new Set();
  const asks = context.asks.add(ask);
  return asking.finally(() => asks.delete(ask));
}

/** Resolves to the links of the running handlers that this one waits for. `waiting` wait for it in turn. */
export async function waitsFor(context: CallContext, waiting: Chain, probeId: string): Promise<Chain> {
  const { asks } = context;
  if (!asks?.size || context.probes?.has(probeId)) return NO_CHAIN;
  // One link of each shard and kind is enough, since a sidecar reads no more. The chain keeps room for the
  // link that it adds.
  const byShard = new Map(waiting.map((link) => [`${parseLink(link).shard} ${isShardHandler(link)}`, link]));
  const chain = [...[...byShard.values()].slice(0, MAX_CHAIN_LINKS - 2), context.link];
  context.probes ??= new Set();
  const probes = context.probes.add(probeId);
  const found = await Promise.all(
    [...asks].slice(0, MAX_ASKS_FOLLOWED).map(async (ask) => {
      const links = await ask.probe(chain, probeId);
      return asks.has(ask) ? links : NO_CHAIN;
    }),
  );
  probes.delete(probeId);
  return [...new Set(found.flat())].slice(0, MAX_LINKS_FOUND);
}

export function isProbe({ query }: Exchange): boolean {
  return query.startsWith(PROBE_QUERY);
}

/** `blocking` gives the running handlers that a message of the asker's for this key would be waiting for. */
export async function serveProbe(
  exchange: Exchange,
  blocking: (target: { key: string; shard: number; epoch: number }, asker: string) => CallContext[],
): Promise<void> {
  const { chain, ...target } = readTarget(exchange);
  const probeId = encodeURIComponent(exchange.query.slice(PROBE_QUERY.length));
  const found = await Promise.all(
    blocking(target, chain.at(-2) ?? '').map(async (context) => {
      const further = await waitsFor(context, chain.slice(0, -2), probeId);
      return context.isRunning ? [context.link, ...further] : NO_CHAIN;
    }),
  );
  writeReply(exchange, JSON.stringify(found.flat()));
}
