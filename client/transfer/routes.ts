// The sidecar's GET, PUT and DELETE for a shard's state.
import { messageOf, Problem } from '../../core/errors.js';
import {
  LOST_HANDLER_GRACE_MS,
  MAX_MOVED_ENTITY_BYTES,
  MAX_MOVED_SHARD_BYTES,
  MAX_SHARDS,
} from '../../core/limits.js';
import { readLines } from '../../core/data/lines.js';
import type { Grant } from '../../core/member/grant.js';
import { HEADER } from '../../core/http/headers.js';
import { sleep } from '../../runtime/waiting.js';
import type { Exchange } from '../host/exchange.js';
import type { Hosting } from '../host/hosting.js';
import { paced } from '../pace.js';
import { linesOf, ShardReader, STATE_TYPE } from './format.js';
import type { GrantMemory } from './moving-states.js';

const CHUNK_LENGTH = 256 * 1024;
/** A state is JSON within JSON, which at worst doubles it. The rest is for its alarms. */
const MAX_LINE_BYTES = 3 * MAX_MOVED_ENTITY_BYTES;
/** After a loss, a handler and then a stop hook may each run on for their grace. */
const STOP_WAIT_MS = 3 * LOST_HANDLER_GRACE_MS;

export function isTransfer(exchange: Exchange): boolean {
  return exchange.header(HEADER.transfer) !== undefined;
}

function grantOf(exchange: Exchange): Grant {
  const numberIn = (name: string): number => Number(/^\d+$/.exec(exchange.header(name) ?? '')?.[0]);
  const [shard, epoch] = [numberIn(HEADER.shard), numberIn(HEADER.epoch)];
  if (shard < MAX_SHARDS && Number.isSafeInteger(epoch)) return { shard, epoch };
  throw new Problem('bad_request', 'a transfer needs Shardset-Shard and Shardset-Epoch');
}

/** A transfer may have any path, so a proxy that blocks `/entities` for the public does not block transfers. */
function isFromSidecar(exchange: Exchange): boolean {
  const isForwarded = ['x-forwarded-for', 'forwarded'].some((name) => exchange.header(name) !== undefined);
  return !isForwarded && !exchange.isRemote;
}

function respond(exchange: Exchange, status: number, text: string): void {
  exchange.respond(status, { 'content-type': 'text/plain' }, text);
}

/**
 * Whether the shard's entities have all stopped. It waits a while for a grant that lapsed in its handoff, and
 * is still stopping them.
 */
async function haveStopped(types: GrantMemory): Promise<boolean> {
  const users = Array.from(types.values(), ({ users }) => users);
  if (users.every(({ isNone }) => isNone)) return true;
  const waiting = new AbortController();
  await Promise.race([Promise.all(users.map((each) => each.none())), sleep(STOP_WAIT_MS, waiting.signal)]);
  waiting.abort();
  return users.every(({ isNone }) => isNone);
}

/** It never responds with 404, which would tell the sidecar that there was nothing to lose. */
async function send(exchange: Exchange, grant: Grant, { moving, onError }: Hosting): Promise<void> {
  const types = moving.offered(grant);
  if (!types) return respond(exchange, 500, 'this process has no record of that grant');
  if (!(await haveStopped(types))) return respond(exchange, 500, "the shard's entities have not stopped");
  const lines = linesOf(types, grant.shard, onError);
  let chunk = '';
  let hasBegun = false;
  for (;;) {
    const line = await paced(() => lines.next());
    if (line.done) break;
    if (exchange.hasHungUp) return;
    chunk += line.value;
    if (chunk.length < CHUNK_LENGTH) continue;
    if (!hasBegun) exchange.begin(STATE_TYPE);
    exchange.write(chunk);
    chunk = '';
    hasBegun = true;
    await exchange.drained();
  }
  if (hasBegun) exchange.end(chunk);
  else exchange.respond(200, { 'content-type': STATE_TYPE, 'cache-control': 'no-transform' }, chunk);
}

async function* bounded(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let bytes = 0;
  for await (const chunk of chunks) {
    bytes += chunk.length;
    if (bytes > MAX_MOVED_SHARD_BYTES) throw new RangeError(`they are over ${MAX_MOVED_SHARD_BYTES} bytes`);
    yield chunk;
  }
}

async function receive(exchange: Exchange, grant: Grant, { moving, onError }: Hosting): Promise<void> {
  const isKnown = exchange.header('content-type')?.split(';')[0]?.trim() === STATE_TYPE;
  if (!isKnown || (exchange.header('content-encoding') ?? 'identity') !== 'identity')
    return respond(exchange, 415, `this release reads only ${STATE_TYPE}, with no encoding`);
  const reader = new ShardReader(moving.codecs, onError);
  try {
    await reader.readAll(readLines(bounded(exchange.chunks()), MAX_LINE_BYTES));
  } catch (cause) {
    const detail = `the entities of shard ${grant.shard} cannot be read: ${messageOf(cause)}`;
    // The sidecar reports what it has broken off itself.
    if (!exchange.hasHungUp) onError(new Error(detail, { cause }));
    return respond(exchange, 400, detail);
  }
  if (!moving.arrive(grant, reader.types, onError))
    return respond(exchange, 409, 'the grant has begun without them');
  exchange.respond(200, reader.lostCount > 0 ? { [HEADER.incomplete]: `${reader.lostCount}` } : {}, '');
}

export async function serveTransfer(exchange: Exchange, hosting: Hosting): Promise<void> {
  if (!isFromSidecar(exchange)) throw new Problem('not_found', "only the pod's sidecar moves state");
  const grant = grantOf(exchange);
  hosting.moving.isOn = true;
  if (exchange.method === 'GET') return send(exchange, grant, hosting);
  if (exchange.method === 'PUT') return receive(exchange, grant, hosting);
  if (exchange.method !== 'DELETE') return respond(exchange, 405, 'a transfer is a GET, PUT or DELETE');
  hosting.moving.forget(grant);
  respond(exchange, 200, '');
}
