import { Agent, request, type IncomingMessage } from 'node:http';
import { Agent as TlsAgent, request as tlsRequest } from 'node:https';
import type { Socket } from 'node:net';
import { MAX_API_RESPONSE_BYTES } from '../core/limits.js';
import { readUpTo } from '../core/routing/read.js';
import { monotonicMs } from '../runtime/clock.js';
import type { Access, Credentials } from './access-types.js';

const CREDENTIALS_TTL_MS = 60_000;
const CONNECT_TIMEOUT_MS = 5000;
const IDLE_MS = 30_000;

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

export interface ApiRequest {
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  path: string;
  body?: unknown;
  /** Covers the whole call, from loading credentials to the response's last byte. */
  timeoutMs: number;
  signal?: AbortSignal;
  /**
   * A lease depends on the call. It has a connection that no other call can take, and waits for no routine reload of
   * credentials. If it must connect, each step of that starts its time afresh: a server too slow for both a handshake
   * and an answer in one timeout could otherwise never be reached.
   */
  isRenewal?: boolean;
}

interface Connection {
  agent: Agent;
  renewalAgent: Agent;
  credentials: Credentials;
  expiresAtMs: number;
  wasRefused?: boolean;
}

interface Body extends AsyncIterable<Buffer> {
  headers: IncomingMessage['headers'];
  text(): Promise<string>;
}

function bodyOf(response: IncomingMessage): Body {
  const text = async (): Promise<string> => {
    const bytes = await readUpTo(response, MAX_API_RESPONSE_BYTES);
    if (bytes) return bytes.toString();
    response.destroy();
    throw new Error(`the answer from the API server is over ${MAX_API_RESPONSE_BYTES} bytes`);
  };
  // An error with no listener would end the process. Whoever reads the body sees it end early instead.
  return Object.assign(
    response.on('error', () => undefined),
    { text },
  );
}

function statusIn(text: string): { message?: unknown; reason?: string; details?: { name?: string } } {
  try {
    return { ...(JSON.parse(text) as object) };
  } catch {
    return {}; // A 429, or a proxy's response, is plain text.
  }
}

/**
 * Authenticated HTTP to the API server on pooled connections, with a deadline on every call.
 * It is on Node's own client, since undici would cost each sidecar some 20 MiB.
 */
export class ApiTransport {
  private readonly server: URL;
  private connection: Connection | undefined;
  private isReloading = false;

  constructor(private readonly access: Access) {
    this.server = new URL(access.server);
  }

  async call<T>(call: ApiRequest, read: (body: Body) => Promise<T>): Promise<T> {
    call.signal?.throwIfAborted();
    const controller = new AbortController();
    const cancel = (): void => controller.abort(call.signal?.reason);
    let isOver = false;
    const giveUp = (): void => {
      if (!isOver) controller.abort(new Error(`the API server did not answer within ${call.timeoutMs} ms`));
    };
    // If this process was busy or throttled, the timer fires before a waiting answer is read, so that gets one turn.
    const timer = setTimeout(() => setImmediate(giveUp), call.timeoutMs);
    call.signal?.addEventListener('abort', cancel);
    // A credential plugin ignores the signal, so it is raced too.
    const aborted = new Promise<never>((_resolve, reject) =>
      controller.signal.addEventListener('abort', () => reject(controller.signal.reason as Error)),
    );
    try {
      return await Promise.race([this.send(call, controller.signal, timer).then(read), aborted]);
    } finally {
      isOver = true;
      clearTimeout(timer);
      call.signal?.removeEventListener('abort', cancel);
    }
  }

  close(): Promise<void> {
    this.connection?.agent.destroy();
    this.connection?.renewalAgent.destroy();
    return Promise.resolve();
  }

  private async send(
    { method, path, body, isRenewal }: ApiRequest,
    signal: AbortSignal,
    deadline: NodeJS.Timeout,
  ): Promise<Body> {
    const connection = await (isRenewal ? this.connectAtOnce() : this.connect());
    const json = JSON.stringify(body) ?? '';
    const { credentials } = connection;
    const agent = isRenewal ? connection.renewalAgent : connection.agent;
    const { proxy } = this.access;
    const options = {
      method,
      path:
        (proxy?.forwardingHeaders ? this.server.origin : '') + this.server.pathname.replace(/\/$/, '') + path,
      headers: {
        ...credentials.headers,
        ...proxy?.forwardingHeaders,
        ...(body !== undefined && { 'content-length': Buffer.byteLength(json) }),
        accept: 'application/json, */*',
        'user-agent': 'shardset',
        'content-type': method === 'PATCH' ? 'application/merge-patch+json' : 'application/json',
      },
      agent,
      signal,
    };
    signal.throwIfAborted();
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const outgoing = (agent instanceof TlsAgent ? tlsRequest : request)(
        this.server.origin,
        options,
        resolve,
      );
      outgoing.on('error', reject).end(json);
      // Connecting has its own deadline, since that of a watch is far off. A proxy's socket is already connected.
      outgoing.once('socket', (socket) => {
        if (outgoing.reusedSocket) return;
        if (isRenewal && proxy) deadline.refresh();
        if (proxy) return;
        if (isRenewal)
          for (const step of ['connect', 'secureConnect']) socket.once(step, () => deadline.refresh());
        const timer = setTimeout(
          () => outgoing.destroy(new Error('the connection timed out')),
          CONNECT_TIMEOUT_MS,
        );
        for (const event of [agent instanceof TlsAgent ? 'secureConnect' : 'connect', 'close'])
          socket.once(event, () => clearTimeout(timer));
      });
    });
    const { statusCode = 500 } = response;
    if (statusCode < 300) return bodyOf(response);
    if (statusCode === 401) connection.wasRefused = true;
    const retryAfterSeconds = Math.min(30, Number(response.headers['retry-after']) || 0);
    const text = await bodyOf(response).text();
    const { message: given, reason, details } = statusIn(text);
    const message = typeof given === 'string' ? given : text.trim();
    const objectMissing = statusCode === 404 && reason === 'NotFound' && details?.name !== undefined;
    throw new ApiError(statusCode, message, retryAfterSeconds * 1000, objectMissing);
  }

  /** Credentials that are due for a reload still work, so that goes on beside the call. */
  private connectAtOnce(): Connection | Promise<Connection> {
    const current = this.connection;
    if (!current || current.wasRefused) return this.connect();
    if (this.isReloading) return current;
    this.isReloading = true;
    // If it fails, the next call tries again, and the first one after a refusal reports why.
    void this.connect()
      .catch(() => undefined)
      .finally(() => (this.isReloading = false));
    return current;
  }

  private async connect(): Promise<Connection> {
    const current = this.connection;
    if (current && !current.wasRefused && monotonicMs() < current.expiresAtMs) return current;
    const credentials = await this.access.credentials(current?.wasRefused);
    const previous = this.connection;
    const reusable = JSON.stringify(previous?.credentials.tls) === JSON.stringify(credentials.tls);
    // The connections of an earlier agent end when they have been idle.
    const { agent, renewalAgent } =
      previous && reusable
        ? previous
        : { agent: this.newAgent(credentials.tls), renewalAgent: this.newAgent(credentials.tls) };
    this.connection = { agent, renewalAgent, credentials, expiresAtMs: monotonicMs() + CREDENTIALS_TTL_MS };
    return this.connection;
  }

  private newAgent(tls: Credentials['tls']): Agent {
    const options = { keepAlive: true, timeout: IDLE_MS, ...tls };
    const agent = this.server.protocol === 'https:' ? new TlsAgent(options) : new Agent(options);
    const { proxy } = this.access;
    if (!proxy) return agent;
    return Object.assign(agent, {
      createConnection(_options: unknown, done: (error: Error | null, socket?: Socket) => void): void {
        proxy.connect(tls, CONNECT_TIMEOUT_MS).then((socket) => done(null, socket), done);
      },
    });
  }
}
