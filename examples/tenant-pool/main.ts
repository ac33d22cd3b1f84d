// A PostgreSQL pool for each tenant. The key is the tenant, and a transaction is a session.
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import { hostname } from 'node:os';
import { buffer } from 'node:stream/consumers';
import pg from 'pg';
import { ShardSetClient } from 'shardset/client';
import { Pools, type Connection } from './pools.js';
import { Transactions } from './transactions.js';

const { PORT = '8080', POD_NAME = hostname(), DATABASE_URL } = process.env;
if (!DATABASE_URL) throw new Error('DATABASE_URL is not set');
const TENANT = /^[a-z0-9][a-z0-9_-]{0,62}$/;
const MAX_BODY_BYTES = 1024 * 1024;
const REPORT_EVERY_MS = 1000;

interface Reply {
  status?: number;
  headers?: Record<string, string>;
  body?: object;
}

/** The sidecar routes such a call again. In a session, the caller gets `session_lost`. */
const REFUSED: Reply = { status: 421, headers: { 'Shardset-Refused': 'true' } };
const SESSION_OVER = { 'Shardset-Session-End': 'true' };
const bad = (error: string, status = 400): Reply => ({ status, body: { error } });

const client = new ShardSetClient();
const poolsByShard = new Map<number, Pools>();
const transactions = new Transactions();

function failure(error: unknown): Reply {
  if (error instanceof pg.DatabaseError)
    return { status: 422, body: { error: error.message, sqlState: error.code } };
  return bad(String(error), 503);
}

async function readStatement(
  request: IncomingMessage,
): Promise<{ sql: string; params: unknown[] } | undefined> {
  if (!(Number(request.headers['content-length']) <= MAX_BODY_BYTES)) return undefined;
  const body: unknown = await buffer(request)
    .then((bytes): unknown => JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes)))
    .catch(() => undefined);
  const { sql, params = [] } = (body ?? {}) as Record<string, unknown>;
  return typeof sql === 'string' && Array.isArray(params) ? { sql, params } : undefined;
}

async function run(
  connection: Connection,
  sql: string,
  params: unknown[],
  hungUp: AbortSignal,
): Promise<Reply> {
  hungUp.throwIfAborted();
  const cancel = (): void => void connection.cancel().catch(console.error);
  hungUp.addEventListener('abort', cancel);
  const { rows, rowCount } = await connection
    .query(sql, params)
    .finally(() => hungUp.removeEventListener('abort', cancel));
  return { body: { rows, rowCount } };
}

async function finish(id: string, command: 'COMMIT' | 'ROLLBACK'): Promise<Reply> {
  const reply = await transactions.end(id, command).then(
    (committed): Reply => ({
      status: committed || command === 'ROLLBACK' ? 200 : 409,
      body: { committed },
    }),
    failure,
  );
  return { ...reply, headers: SESSION_OVER };
}

async function serve(request: IncomingMessage, hungUp: AbortSignal): Promise<Reply> {
  const headers = request.headers as Record<string, string | undefined>;
  const {
    'shardset-key': tenant = '',
    'shardset-session': id,
    'shardset-session-end': endedBecause,
  } = headers;
  // Only the sidecar can send this header. The session was abandoned, ran too long, or lost its shard.
  if (endedBecause !== undefined && id !== undefined) return finish(id, 'ROLLBACK');
  if (request.method !== 'POST' || !TENANT.test(tenant))
    return bad('POST to /v1/route/TENANT/..., with a tenant of a-z, 0-9, _ and -');
  const statement = request.url === '/query' ? await readStatement(request) : undefined;
  if (request.url === '/query' && !statement)
    return bad('expected {"sql": "...", "params": [...]} in UTF-8, of up to 1 MiB');

  if (id !== undefined) {
    const connection = transactions.connectionOf(id);
    if (!connection) return REFUSED;
    if (statement) return run(connection, statement.sql, statement.params, hungUp);
    if (request.url === '/cancel') return { body: { cancelled: await connection.cancel() } };
    if (request.url === '/commit') return finish(id, 'COMMIT');
    return request.url === '/rollback'
      ? finish(id, 'ROLLBACK')
      : bad('try /query, /cancel, /commit or /rollback', 404);
  }

  if (!statement && request.url !== '/begin')
    return bad('try /query or /begin, or send Shardset-Session', 404);
  const shard = Number(headers['shardset-shard']);
  const connection = await poolsByShard.get(shard)?.connect(tenant);
  if (!connection) return REFUSED;
  if (statement)
    return run(connection, statement.sql, statement.params, hungUp).finally(() => connection.release());
  const session = await transactions.begin(connection, shard);
  // The sidecar cannot end a session that it never hears of.
  return hungUp.aborted ? finish(session, 'ROLLBACK') : { headers: { 'Shardset-Session': session } };
}

const server = createServer((request, response) => {
  const hangUp = new AbortController();
  response.once('close', () => hangUp.abort());
  void serve(request, hangUp.signal)
    .catch(failure)
    .then(({ status = 200, headers, body }) => {
      const text = `${JSON.stringify({ pod: POD_NAME, ...body })}\n`;
      const framing = { 'content-type': 'application/json', 'content-length': Buffer.byteLength(text) };
      response.writeHead(status, { ...framing, ...headers }).end(text);
    });
}).listen(Number(PORT), '127.0.0.1');

client.onShard(async (shard, signal) => {
  const pools = new Pools();
  poolsByShard.set(shard, pools);
  await once(signal, 'abort');
  poolsByShard.delete(shard);
  // A release comes only after the sessions have ended. A loss does not wait for them.
  await transactions.rollBackShard(shard);
  await pools.close();
});

const reporter = setInterval(() => {
  for (const pools of poolsByShard.values()) pools.forgetUnused();
  const reports = [...poolsByShard].map(([shard, { load, isSaturated }]) => ({
    shard,
    load,
    saturated: isSaturated || undefined,
  }));
  if (reports.length > 0) client.reportLoad(reports).catch(console.error);
}, REPORT_EVERY_MS);

process.once('SIGTERM', () => {
  clearInterval(reporter);
  server.close(() => void client.close());
});
