import { createHash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Problem, type ProblemBody } from '../../core/errors.js';
import { parseToken } from '../../core/fence/token.js';
import { MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import { HEADER } from '../../core/routing/headers.js';
import { percentDecoded } from '../../core/routing/paths.js';
import { readUpTo } from '../../core/routing/read.js';
import { errorFrom, ShardSetError } from '../error.js';
import type { Answer } from '../http.js';
import { Refused, type Envelope } from './activation.js';

export interface Incoming<Message> extends Envelope<Message> {
  key: string;
  shard: number;
  epoch: number;
}

export function checkType(type: string): void {
  if (!/^[\w-]{1,63}$/.test(type)) throw new TypeError('a type is 1 to 63 letters, digits, - and _');
}

export function replyOf<Reply>(answer: Answer, path: string): Reply {
  if (answer.ok) return answer.json<Reply>();
  if (answer.headers['content-type'] === 'application/problem+json')
    throw errorFrom(answer.json<ProblemBody>());
  throw new ShardSetError(
    'not_found',
    `the owner answered ${answer.status}: does its server call handle() for ${path}?`,
  );
}

/** A message is the JSON body of a POST that the sidecar has routed here. */
export async function readMessage<Message>(
  request: IncomingMessage,
  maxBytes = MAX_HELD_BODY_BYTES,
): Promise<Incoming<Message>> {
  const headers = request.headers as Record<string, string | undefined>;
  const { [HEADER.key]: key, [HEADER.token]: token, [HEADER.idempotencyKey]: idempotencyKey } = headers;
  if (request.method !== 'POST' || key === undefined || token === undefined) {
    throw new Problem(
      'bad_request',
      "a message must be a POST to the sidecar's /v1/route, in a set that is not shareable",
    );
  }
  const { shard, epoch } = parseToken(token);
  const body = await readUpTo(request, maxBytes);
  if (!body) throw new Problem('too_large', `a message takes at most ${maxBytes} bytes`);
  let message: Message;
  try {
    message = JSON.parse(body.toString()) as Message;
  } catch {
    throw new Problem('bad_request', 'the message is not valid JSON');
  }
  const repeat =
    idempotencyKey === undefined
      ? undefined
      : { idempotencyKey, fingerprint: createHash('sha256').update(body).digest('base64') };
  return { key: percentDecoded('Shardset-Key', key), shard, epoch, message, repeat };
}

export function writeJson(response: ServerResponse, status: number, json: string): void {
  const type = status === 200 ? 'application/json' : 'application/problem+json';
  response.writeHead(status, { 'content-type': type, 'content-length': Buffer.byteLength(json) }).end(json);
}

export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (!(error instanceof ShardSetError))
    return new Problem('entity_failed', "see the log of the entity's pod");
  // It is this pod that is stale, not the caller. The entity ran, and nothing was stored.
  return error.code === 'not_owner'
    ? new Problem('outcome_unknown', 'the shard moved meanwhile')
    : new Problem(error.code, error.message);
}

export function writeFailure(response: ServerResponse, error: unknown): void {
  if (error instanceof Refused)
    return void response.writeHead(421, { [HEADER.refused]: 'true', 'content-length': 0 }).end();
  const { body } = problemOf(error);
  writeJson(response, body.status, JSON.stringify(body));
}
