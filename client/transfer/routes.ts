// The sidecar's GET, PUT and DELETE for a shard's state.
import { messageOf, Problem } from '../../core/errors.js';
import { MAX_MOVED_ENTITY_BYTES, MAX_MOVED_SHARD_BYTES, MAX_SHARDS } from '../../core/limits.js';
import { readLines } from '../../core/data/lines.js';
import type { Grant } from '../../core/member/holdings.js';
import { HEADER } from '../../core/http/headers.js';
import type { Exchange } from '../host/exchange.js';
import type { Hosting } from '../host/hosting.js';
import { nextTurn } from '../pause.js';
import { linesOf, readStates, STATE_TYPE, type TypeState } from './format.js';

const TRANSFER_HEADER = 'shardset-transfer';
const CHUNK_LENGTH = 256 * 1024;
/** A state is JSON within JSON, which at worst doubles it. The rest is for its alarms. */
const MAX_LINE_BYTES = 3 * MAX_MOVED_ENTITY_BYTES;

export function isTransfer(exchange: Exchange): boolean {
  return exchange.header(TRANSFER_HEADER) !== undefined;
}

function grantOf(exchange: Exchange): Grant {
  const numberIn = (name: string): number => Number(/^\d+$/.exec(exchange.header(name) ?? '')?.[0]);
  const [shard, epoch] = [numberIn(HEADER.shard), numberIn(HEADER.epoch)];
  if (shard < MAX_SHARDS && Number.isSafeInteger(epoch)) return { shard, epoch };
  throw new Problem('bad_request', 'a transfer needs Shardset-Shard and Shardset-Epoch');
}

/** These calls may have any path, so a proxy that keeps the public from `/entities` does not keep it from them. */
function isFromSidecar(exchange: Exchange): boolean {
  const isForwarded = ['x-forwarded-for', 'forwarded'].some((name) => exchange.header(name) !== undefined);
  return !isForwarded && !exchange.isRemote;
}

function respond(exchange: Exchange, status: number, text: string): void {
  exchange.respond(status, { 'content-type': 'text/plain' }, text);
}

async function send(exchange: Exchange, states: TypeState[]): Promise<void> {
  if (states.length === 0) return respond(exchange, 404, 'no entities were kept for that grant');
  exchange.begin(STATE_TYPE);
  let chunk = '';
  for (const line of linesOf(states)) {
    if ((chunk += line).length < CHUNK_LENGTH) continue;
    exchange.write(chunk);
    chunk = '';
    await Promise.all([exchange.drained(), nextTurn()]);
    if (exchange.hasHungUp) return;
  }
  exchange.end(chunk);
}

async function* bounded(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let bytes = 0;
  for await (const chunk of chunks) {
    if ((bytes += chunk.length) > MAX_MOVED_SHARD_BYTES)
      throw new RangeError(`they are over ${MAX_MOVED_SHARD_BYTES} bytes`);
    yield chunk;
  }
}

async function receive(exchange: Exchange, grant: Grant, { moving, onError }: Hosting): Promise<void> {
  const isKnown = exchange.header('content-type')?.split(';')[0]?.trim() === STATE_TYPE;
  if (!isKnown || (exchange.header('content-encoding') ?? 'identity') !== 'identity')
    return respond(exchange, 415, `this release reads only ${STATE_TYPE}, with no encoding`);
  let states: Map<string, TypeState>;
  try {
    states = await readStates(readLines(bounded(exchange.chunks()), MAX_LINE_BYTES));
  } catch (cause) {
    const detail = `the entities of shard ${grant.shard} cannot be read: ${messageOf(cause)}`;
    // The sidecar reports what it has broken off itself.
    if (!exchange.hasHungUp) onError(new Error(detail, { cause }));
    return respond(exchange, 400, detail);
  }
  if (moving.arrive(grant, states)) respond(exchange, 200, '');
  else respond(exchange, 409, 'the grant has begun without them');
}

export async function serveTransfer(exchange: Exchange, hosting: Hosting): Promise<void> {
  if (!isFromSidecar(exchange)) throw new Problem('not_found', "only the pod's sidecar moves state");
  const grant = grantOf(exchange);
  if (exchange.method === 'GET') return send(exchange, hosting.moving.offered(grant));
  if (exchange.method === 'PUT') return receive(exchange, grant, hosting);
  if (exchange.method !== 'DELETE') return respond(exchange, 405, 'a transfer is a GET, PUT or DELETE');
  hosting.moving.forget(grant);
  respond(exchange, 200, '');
}
