import type { AsyncResource } from 'node:async_hooks';
import { createHash } from 'node:crypto';
import { FormatError, Problem, type ProblemBody } from '../../core/errors.js';
import { parseToken } from '../../core/fence/token.js';
import { SMALL_BODY_BYTES } from '../../core/limits.js';
import { parseChain, type Chain } from '../../core/routing/chain.js';
import { HEADER } from '../../core/http/headers.js';
import { percentDecoded } from '../../core/routing/paths.js';
import { decodeUtf8 } from '../../core/data/bytes.js';
import { EntityError, errorFrom, ShardSetError } from '../error.js';
import { encoded, type Answer, type SidecarHttp } from '../http.js';
import { traceFrom, type Trace } from '../trace.js';
import type { Exchange } from './exchange.js';

export const JSON_TYPE = 'application/json';
const PROBLEM_TYPE = 'application/problem+json';
/** For JSON that `express.json()` would refuse before it reaches us: a large body, or a bare number or string. */
const OPAQUE_TYPE = 'application/vnd.shardset.message';

/** The message was not handled, so it may be sent again. */
export class Refused extends Error {}

export interface Repeat {
  idempotencyKey: string;
  /** Tells a repeat from another message under the same key. */
  fingerprint: string;
}

export interface Envelope<Message> {
  message: Message;
  repeat?: Repeat;
  /** The calls on whose behalf it was sent. */
  callers: Chain;
  /** The link that the sidecar gave it, if it was routed. */
  link?: string;
  /** Its sender's async context, if that is in this process. */
  scope?: AsyncResource;
  trace?: Trace | undefined;
}

/** The code of an `EntityError` is the app's own, and may equal one of ours. */
export type FailureBody = ProblemBody | (Omit<ProblemBody, 'code'> & { code: string; entityError: true });

export function repeatOf(idempotencyKey: string | undefined, body: string | Buffer): Repeat | undefined {
  return idempotencyKey === undefined
    ? undefined
    : { idempotencyKey, fingerprint: createHash('sha256').update(body).digest('base64') };
}

export async function readJson<T>(
  exchange: Exchange,
  maxBytes: number,
): Promise<{ value: T; bytes: Buffer }> {
  const bytes = await exchange.read(maxBytes);
  if (!bytes) throw new Problem('too_large', `a message takes at most ${maxBytes} bytes`);
  try {
    return { value: JSON.parse(decodeUtf8(bytes, 'the message')) as T, bytes };
  } catch (error) {
    throw new Problem(
      'bad_request',
      error instanceof FormatError ? error.message : 'the message is not valid JSON',
    );
  }
}

/** What the sidecar says of a POST that it has routed here. */
export function readTarget(exchange: Exchange): { key: string; shard: number; epoch: number; chain: Chain } {
  const [key, token] = [exchange.header(HEADER.key), exchange.header(HEADER.token)];
  if (exchange.method !== 'POST' || key === undefined || token === undefined) {
    throw new Problem(
      'bad_request',
      "a message must be a POST to the sidecar's /v1/route, in a set that is not shareable",
    );
  }
  const { shard, epoch } = parseToken(token);
  return {
    key: percentDecoded('Shardset-Key', key),
    shard,
    epoch,
    chain: parseChain(exchange.header(HEADER.chain)),
  };
}

/** A message is the JSON body of such a POST. */
export async function readMessage<Message>(
  exchange: Exchange,
  maxBytes: number,
): Promise<{ key: string; shard: number; epoch: number; envelope: Envelope<Message> }> {
  const { chain, ...target } = readTarget(exchange);
  const { value: message, bytes } = await readJson<Message>(exchange, maxBytes);
  const repeat = repeatOf(exchange.header(HEADER.idempotencyKey), bytes);
  const trace = traceFrom((name) => exchange.header(name));
  return { ...target, envelope: { message, repeat, callers: chain.slice(0, -1), link: chain.at(-1), trace } };
}

export function writeReply(exchange: Exchange, json: string): void {
  exchange.respond(200, { 'content-type': JSON_TYPE }, json);
}

/** What the sender may know of an error. */
export function failureOf(error: unknown): FailureBody {
  if (error instanceof EntityError) {
    const { status, code, message: detail } = error;
    return {
      title: 'The entity turned the message down',
      status,
      class: error.class,
      code,
      detail,
      entityError: true,
    };
  }
  if (error instanceof Problem) return error.body;
  if (!(error instanceof ShardSetError))
    return new Problem('entity_failed', "see the log of the entity's pod").body;
  // It is this pod that is stale, not the caller. The entity ran, and nothing was stored.
  if (error.code === 'not_owner') return new Problem('outcome_unknown', 'the shard moved meanwhile').body;
  return new Problem(error.code, error.message).body;
}

export function errorOf(body: FailureBody): Error {
  return 'entityError' in body ? new EntityError(body.code, body.detail) : errorFrom(body);
}

/** An error that a handler may let through to its sender, and go on as if the message had not come. */
export function isRejection(error: unknown): error is EntityError | ShardSetError {
  return error instanceof EntityError || (error instanceof ShardSetError && error.code === 'call_cycle');
}

/** An outcome that sending the message again would not change. */
export function isFinalFailure(error: unknown): error is EntityError | ShardSetError {
  return isRejection(error) || (error instanceof ShardSetError && error.code === 'entity_failed');
}

export function writeFailure(exchange: Exchange, error: unknown): void {
  if (error instanceof Refused) return exchange.respond(421, { [HEADER.refused]: 'true' }, '');
  const body = failureOf(error);
  exchange.respond(body.status, { 'content-type': PROBLEM_TYPE }, JSON.stringify(body));
}

export function replyOf<Reply>(response: Answer, path: string): Reply {
  if (response.ok) return response.json<Reply>();
  if (response.headers['content-type']?.startsWith(PROBLEM_TYPE)) throw errorOf(response.json<FailureBody>());
  throw new ShardSetError(
    'not_found',
    `the owner answered ${response.status}: does its server call handle() for ${path}?`,
  );
}

export interface RoutedMessage {
  key: string;
  json: string;
  chain: Chain;
  idempotencyKey?: string;
  signal?: AbortSignal;
  trace?: Trace | undefined;
}

/** Sends one message through the sidecars, which hold it back until its shard has an owner. */
export async function route(http: SidecarHttp, path: string, message: RoutedMessage): Promise<Answer> {
  const { key, json: body, chain, idempotencyKey, signal, trace } = message;
  const headers: Record<string, string> = { ...trace };
  if (idempotencyKey !== undefined) headers[HEADER.idempotencyKey] = idempotencyKey;
  if (chain.length > 0) Object.assign(headers, { [HEADER.chain]: chain.join(), [HEADER.nested]: 'message' });
  const send = (type: string): Promise<Answer> =>
    http.call({
      method: 'POST',
      path: `/v1/route/${encoded('key', key)}${path}`,
      headers: { ...headers, 'content-type': type },
      body,
      signal,
    });
  if (/^[[{]/.test(body) && Buffer.byteLength(body) <= SMALL_BODY_BYTES) return send(JSON_TYPE);
  const response = await send(OPAQUE_TYPE);
  // Fastify's routes refuse a type for which they have no parser.
  return response.status === 415 ? send(JSON_TYPE) : response;
}
