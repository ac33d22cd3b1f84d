import { isUtf8 } from 'node:buffer';
import {
  createServer as createHttpServer,
  STATUS_CODES,
  type IncomingMessage,
  type RequestListener,
  type Server,
} from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { fastify, type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import { collectDefaultMetrics, type Registry } from 'prom-client';
import { FormatError, messageOf, Problem } from '../core/errors.js';
import {
  ARRIVAL_TIMEOUT_MS,
  MAX_HEADER_BYTES,
  MAX_JSON_BODY_BYTES,
  MAX_PLAIN_CONNECTIONS,
} from '../core/limits.js';
import { headerLines, type RawHeaders } from '../core/http/headers.js';
import { readUpTo } from '../core/routing/read.js';
import type { Logger } from './log.js';
import { hostPort } from './net.js';

export const PROBLEM_TYPE = 'application/problem+json';
const UTF8 = new TextDecoder();

/** The framework's own messages can quote the URL or the body, and so a key or a token. */
export function asProblem(error: unknown, log: Logger): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof FormatError) return new Problem('bad_request', error.message);
  const { code, statusCode = 500 } = error as { code?: string; statusCode?: number };
  if (code === 'FST_ERR_BAD_URL') return new Problem('bad_request', 'the URL is not percent-encoded UTF-8');
  if (statusCode < 500) return new Problem('bad_request', `the request cannot be read (${code})`);
  log.error({ err: error }, 'a request failed');
  return new Problem('internal', 'see the log');
}

/** Every error response is made here. The functions below only put it on a reply or a bare socket. */
export function encodeProblem(
  { body }: Problem,
  requestId?: string,
): { status: number; headers: RawHeaders; body: Buffer } {
  const json = Buffer.from(JSON.stringify({ ...body, requestId }));
  const headers = [
    'Content-Type',
    PROBLEM_TYPE,
    'Content-Length',
    `${json.length}`,
    'Shardset-Error',
    body.code,
  ];
  if (body.class === 'retryable') headers.push('Retry-After', '1');
  if (requestId !== undefined) headers.push('Shardset-Request-Id', requestId);
  return { status: body.status, headers, body: json };
}

export function sendProblem(reply: FastifyReply, problem: Problem): void {
  const { status, headers, body } = encodeProblem(problem);
  for (let index = 0; index < headers.length; index += 2)
    void reply.header(headers[index] ?? '', headers[index + 1]);
  void reply.code(status).send(body);
}

/** For a connection that has no response object, because its request is not parsed. */
export function endWithProblem(socket: Socket, problem: Problem): void {
  const { status, headers, body } = encodeProblem(problem);
  const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headerLines(headers)}Connection: close\r\n\r\n`;
  if (socket.writable) socket.write(head + body.toString());
  socket.destroySoon();
}

export function refuseUnparsed({ code }: { code?: string }, socket: Socket): void {
  endWithProblem(
    socket,
    code === 'HPE_HEADER_OVERFLOW'
      ? new Problem('too_large', `the URL and headers are over ${MAX_HEADER_BYTES} bytes`)
      : new Problem('bad_request', `the request is not complete, valid HTTP (${code})`),
  );
}

function parseJson(text: string): unknown {
  try {
    return text === '' ? undefined : JSON.parse(text);
  } catch {
    throw new Problem('bad_request', 'the body is not valid JSON');
  }
}

/** The framework's own reader keeps a list of chunks, which a body sent bytewise makes huge. */
async function readJson({ headers }: FastifyRequest, stream: IncomingMessage): Promise<unknown> {
  if (stream.readableEnded) return undefined;
  const mayFit = Number(headers['content-length'] ?? 0) <= MAX_JSON_BODY_BYTES;
  const body =
    mayFit &&
    (await readUpTo(stream, MAX_JSON_BODY_BYTES).catch((error: unknown) => {
      throw new Problem('bad_request', messageOf(error));
    }));
  if (!body) throw new Problem('too_large', `the body is over ${MAX_JSON_BODY_BYTES} bytes`);
  if (!isUtf8(body)) throw new Problem('bad_request', 'the body is not UTF-8');
  return parseJson(UTF8.decode(body));
}

function plainServer(framework: RequestListener): Server {
  const server = createHttpServer(
    { maxHeaderSize: MAX_HEADER_BYTES, requestTimeout: ARRIVAL_TIMEOUT_MS },
    framework,
  );
  server.maxConnections = MAX_PLAIN_CONNECTIONS;
  return server;
}

/** Keeps the framework from loading compilers of its own, which would stay unused. */
function noCompiler(): never {
  throw new Error('routes take no schema: validate with core/data/validate.ts');
}

/** A server whose every error is a problem document. */
export function createServer(log: Logger, serverFactory = plainServer): FastifyInstance {
  const server = fastify({
    serverFactory,
    forceCloseConnections: true,
    exposeHeadRoutes: false,
    schemaController: { compilersFactory: { buildValidator: noCompiler, buildSerializer: noCompiler } },
    frameworkErrors: (error, _request, reply) => sendProblem(reply, asProblem(error, log)),
    clientErrorHandler: refuseUnparsed,
  });
  // Bodies are JSON whatever their declared type, so that `curl -d` works as typed.
  server.removeAllContentTypeParsers();
  server.addContentTypeParser('*', readJson);
  server.setErrorHandler((error, _request, reply) => sendProblem(reply, asProblem(error, log)));
  server.setNotFoundHandler(({ method }, reply) =>
    sendProblem(reply, new Problem('not_found', `no ${method} route has this path on this port`)),
  );
  return server;
}

/** `unreadyReason` returns nothing once the process is ready. */
export function serveProbes(
  server: FastifyInstance,
  registry: Registry,
  unreadyReason: () => string | undefined,
): void {
  collectDefaultMetrics({ register: registry });
  server.get('/healthz', () => ({ ok: true }));
  server.get('/readyz', () => {
    const reason = unreadyReason();
    if (reason !== undefined) throw new Problem('not_ready', reason);
    return { ok: true };
  });
  server.get('/metrics', async (_request, reply) =>
    reply.type(registry.contentType).send(await registry.metrics()),
  );
}

export function listenFailure(host: string, port: number, error: unknown): Error {
  const isTaken = (error as NodeJS.ErrnoException).code === 'EADDRINUSE';
  const cause = isTaken ? 'the port is in use. See --help for how to choose another' : messageOf(error);
  return new Error(`cannot listen on ${hostPort(host, port)}: ${cause}`, { cause: error });
}

/** Returns the port, which the system picks if it is given as 0. */
export async function listen(server: FastifyInstance, host: string, port: number): Promise<number> {
  try {
    await server.listen({ host, port });
  } catch (error) {
    throw listenFailure(host, port, error);
  }
  return (server.server.address() as AddressInfo).port;
}
