import { request } from 'node:http';
import { connect, type Socket } from 'node:net';
import type { ProbeResult } from '../core/member/app-link.js';
import { hostPort } from './net.js';

export const PROBE_TIMEOUT_MS = 1000;

/** `dropped`: there was no reply in time, which is how a listener with a full backlog behaves. */
export type Dialed = Socket | 'refused' | 'dropped' | 'failed';

export interface HealthResponse {
  passed: boolean;
  /** The server would not keep the connection alive, though it was asked to. */
  closes: boolean;
}

export function dial(host: string, port: number, timeoutMs: number): Promise<Dialed> {
  return new Promise((resolve) => {
    const socket = connect({ host, port });
    const giveUp = (): void => {
      if (!socket.connecting) return;
      socket.destroy();
      resolve('dropped');
    };
    // If this process was paused, the timer fires before a waiting `connect` event, so that event gets one turn.
    const timer = setTimeout(() => setImmediate(giveUp), timeoutMs);
    const finish = (result: Dialed): void => {
      clearTimeout(timer);
      resolve(result);
    };
    socket.on('connect', () => finish(socket));
    socket.on('error', ({ code }: NodeJS.ErrnoException) =>
      finish(code === 'ECONNREFUSED' ? 'refused' : 'failed'),
    );
  });
}

const passes = (status: number | undefined): boolean => status !== undefined && status < 400;

/** Resolves to nothing if the connection ends before the whole response. To set a deadline, destroy the socket. */
export function getHttp1(socket: Socket, host: string, path: string): Promise<HealthResponse | undefined> {
  return new Promise((resolve) => {
    const options = { createConnection: () => socket, path, headers: { host, connection: 'keep-alive' } };
    const outgoing = request(options, (response) => {
      const { connection = response.httpVersion === '1.0' ? 'close' : '' } = response.headers;
      response
        .on('error', () => resolve(undefined))
        .on('end', () => resolve({ passed: passes(response.statusCode), closes: /close/i.test(connection) }))
        .resume();
    });
    outgoing.on('error', () => resolve(undefined)).end();
  });
}

/** The same in HTTP/2. Few sidecars need that module, so it is loaded on first use. */
export function getH2c(socket: Socket, host: string, path: string): Promise<HealthResponse | undefined> {
  const http2 = process.getBuiltinModule('node:http2');
  return new Promise((resolve) => {
    const session = http2.connect(`http://${host}`, { createConnection: () => socket });
    const stream = session.on('error', () => resolve(undefined)).request({ ':path': path });
    let status: number | undefined;
    stream
      .on('response', (headers) => {
        status = headers[':status'];
      })
      .on('error', () => resolve(undefined))
      .on('close', () => {
        const isWhole = status !== undefined && stream.rstCode === http2.constants.NGHTTP2_NO_ERROR;
        resolve(isWhole ? { passed: passes(status), closes: false } : undefined);
        session.destroy();
      })
      .resume();
  });
}

export async function probeTcp(host: string, port: number): Promise<ProbeResult> {
  const socket = await dial(host, port, PROBE_TIMEOUT_MS);
  if (typeof socket === 'string') return socket === 'refused' ? socket : 'failed';
  socket.destroy();
  return 'ok';
}

/** On a connection of its own each time, as a kubelet does it. Any status below 400 passes. */
export async function probeHttp(
  host: string,
  port: number,
  path: string,
  get = getHttp1,
): Promise<ProbeResult> {
  const socket = await dial(host, port, PROBE_TIMEOUT_MS);
  if (typeof socket === 'string') return socket === 'refused' ? socket : 'failed';
  const timer = setTimeout(() => socket.destroy(), PROBE_TIMEOUT_MS);
  const response = await get(socket, hostPort(host, port), path);
  clearTimeout(timer);
  socket.destroy();
  return response?.passed ? 'ok' : 'failed';
}
