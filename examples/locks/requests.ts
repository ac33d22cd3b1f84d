// Checks what clients send. Each function throws a `BadRequest` that names the cause.
import { Type, type Static, type TObject, type TProperties } from '@sinclair/typebox';
import { Value } from '@sinclair/typebox/value';
import type { FastifyRequest } from 'fastify';
import {
  MAX_ATTEMPT,
  MAX_NAME_BYTES,
  MAX_OWNER_LENGTH,
  MAX_TTL_SECONDS,
  MAX_WAIT_SECONDS,
  MIN_LOCK_TTL_SECONDS,
} from './limits.js';
import type { Failure } from './protocol.js';
import { sessionOf } from './service.js';

const UTF8 = new TextDecoder('utf-8', { fatal: true });

export class BadRequest extends Error {
  constructor(
    message: string,
    readonly code: Failure['code'] = 'bad_request',
  ) {
    super(message);
  }
}

const only = <Fields extends TProperties>(fields: Fields): TObject<Fields> =>
  Type.Object(fields, { additionalProperties: false });
const attempt = Type.Integer({ minimum: 1, maximum: MAX_ATTEMPT });
const waitSeconds = Type.Optional(Type.Number({ minimum: 0, maximum: MAX_WAIT_SECONDS }));
const token = Type.Integer({ minimum: 1, maximum: Number.MAX_SAFE_INTEGER });
const lockTtlSeconds = Type.Optional(
  Type.Number({ minimum: MIN_LOCK_TTL_SECONDS, maximum: MAX_TTL_SECONDS }),
);

export const Open = only({
  ttlSeconds: Type.Optional(Type.Number({ minimum: 1, maximum: MAX_TTL_SECONDS })),
});
export const Acquire = only({
  attempt: Type.Optional(attempt),
  owner: Type.Optional(Type.String({ maxLength: MAX_OWNER_LENGTH })),
  ttlSeconds: lockTtlSeconds,
  waitSeconds,
});
export const Cancel = only({ attempt });
export const Renew = only({ token, ttlSeconds: lockTtlSeconds });
export const Release = only({ token });
export const Watch = only({ after: Type.Integer({ minimum: 0 }), waitSeconds });

function checked<Schema extends TObject>(schema: Schema, value: unknown): Static<Schema> {
  const problem = Value.Errors(schema, value).First();
  if (problem) throw new BadRequest(`${problem.path.slice(1) || 'the body'}: ${problem.message}`);
  return value as Static<Schema>;
}

export function bodyOf<Schema extends TObject>(schema: Schema, { body }: FastifyRequest): Static<Schema> {
  let value: unknown;
  try {
    value = JSON.parse(UTF8.decode(body as Buffer | undefined) || '{}');
  } catch {
    throw new BadRequest('the body is not valid JSON in UTF-8');
  }
  return checked(schema, value);
}

export function queryOf<Schema extends TObject>(schema: Schema, { query }: FastifyRequest): Static<Schema> {
  const fields = Object.entries(query as Record<string, string>);
  const numbers = fields.map(([name, text]) => [name, /^\d+(\.\d+)?$/.test(text) ? Number(text) : text]);
  return checked(schema, Object.fromEntries(numbers));
}

export function lockIn({ params }: FastifyRequest): string {
  const { lock } = params as { lock: string };
  if (lock === '' || Buffer.byteLength(lock) > MAX_NAME_BYTES)
    throw new BadRequest(`a lock's name takes 1 to ${MAX_NAME_BYTES} bytes of UTF-8`);
  return lock;
}

export function sessionIn({ headers }: FastifyRequest): string {
  const [, secret] = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '') ?? [];
  if (!secret)
    throw new BadRequest("send the session's secret as Authorization: Bearer SECRET", 'no_session');
  return sessionOf(secret);
}
