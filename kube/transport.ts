import { Pool, type Dispatcher } from 'undici';
import { MAX_API_ANSWER_BYTES } from '../core/limits.js';
import { monotonicMs } from '../runtime/clock.js';
import type { Access, Credentials } from './access.js';

const CREDENTIALS_TTL_MS = 60_000;

/** The API server answered, and said no. Any other error leaves open whether a write was committed. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly retryAfterMs = 0,
    /** A 404 that names the object. A proxy's 404 proves nothing about it. */
    readonly objectMissing = false,
  ) {
    super(`the API server answered ${status}: ${message.slice(0, 500)}`);
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

export function retryAfterMs(error: unknown): number {
  return error instanceof ApiError ? error.retryAfterMs : 0;
}

export interface Call {
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  path: string;
  body?: unknown;
  /** Covers the whole call, from loading credentials to the answer's last byte. */
  timeoutMs: number;
  signal?: AbortSignal;
}

type Body = Dispatcher.ResponseData['body'];

function statusIn(text: string): { message?: unknown; reason?: string; details?: { name?: string } } {
  try {
    return { ...(JSON.parse(text) as object) };
  } catch {
    return {}; // A 429, or a proxy's answer, is plain text.
  }
}

/** Authenticated HTTP to the API server on pooled connections, with a deadline on every call. */
export class Transport {
  private readonly server: URL;
  private connection: { pool: Pool; credentials: Credentials; expiresAtMs: number } | undefined;

  constructor(private readonly access: Access) {
    this.server = new URL(access.server);
  }

  async call<T>(call: Call, read: (body: Body) => Promise<T>): Promise<T> {
    call.signal?.throwIfAborted();
    const controller = new AbortController();
    const cancel = (): void => controller.abort(call.signal?.reason);
    const timer = setTimeout(
      () => controller.abort(new Error(`the API server did not answer within ${call.timeoutMs} ms`)),
      call.timeoutMs,
    );
    call.signal?.addEventListener('abort', cancel);
    // A credential plugin and a connection attempt both ignore the signal, so it is raced too.
    const aborted = new Promise<never>((_resolve, reject) =>
      controller.signal.addEventListener('abort', () => reject(controller.signal.reason as Error)),
    );
    try {
      return await Promise.race([this.send(call, controller.signal).then(read), aborted]);
    } finally {
      clearTimeout(timer);
      call.signal?.removeEventListener('abort', cancel);
    }
  }

  async close(): Promise<void> {
    await this.connection?.pool.destroy();
  }

  private async send({ method, path, body }: Call, signal: AbortSignal): Promise<Body> {
    const connection = await this.connect();
    const answer = await connection.pool.request({
      method,
      path: this.server.pathname.replace(/\/$/, '') + path,
      headers: {
        ...connection.credentials.headers,
        accept: 'application/json, */*',
        'user-agent': 'shardset',
        'content-type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json',
      },
      body: body === undefined ? undefined : JSON.stringify(body),
      signal,
    });
    if (answer.statusCode < 300) return answer.body;
    if (answer.statusCode === 401) connection.expiresAtMs = 0;
    const retryAfterSeconds = Math.min(30, Number(answer.headers['retry-after']) || 0);
    const text = await answer.body.text();
    const { message: given, reason, details } = statusIn(text);
    const message = typeof given === 'string' ? given : text.trim();
    const objectMissing = answer.statusCode === 404 && reason === 'NotFound' && details?.name !== undefined;
    throw new ApiError(answer.statusCode, message, retryAfterSeconds * 1000, objectMissing);
  }

  private async connect(): Promise<NonNullable<Transport['connection']>> {
    if (this.connection && monotonicMs() < this.connection.expiresAtMs) return this.connection;
    const credentials = await this.access.credentials();
    const previous = this.connection;
    const reusable = JSON.stringify(previous?.credentials.tls) === JSON.stringify(credentials.tls);
    if (!reusable) previous?.pool.close().catch(() => undefined);
    const pool =
      previous && reusable
        ? previous.pool
        : new Pool(this.server.origin, {
            connect: { ...credentials.tls, timeout: 5000 },
            keepAliveTimeout: 30_000,
            bodyTimeout: 0,
            maxResponseSize: MAX_API_ANSWER_BYTES,
          });
    return (this.connection = { pool, credentials, expiresAtMs: monotonicMs() + CREDENTIALS_TTL_MS });
  }
}
