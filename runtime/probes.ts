import { get } from 'node:http';
import { connect } from 'node:net';
import type { ProbeResult } from '../core/member/app-link.js';

const TIMEOUT_MS = 1000;

function resultOf(error: unknown): ProbeResult {
  return (error as { code?: string }).code === 'ECONNREFUSED' ? 'refused' : 'failed';
}

export function probeTcp(host: string, port: number): Promise<ProbeResult> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: TIMEOUT_MS });
    const finish = (result: ProbeResult): void => {
      socket.destroy();
      resolve(result);
    };
    socket.on('connect', () => finish('ok'));
    socket.on('timeout', () => finish('failed'));
    socket.on('error', (error) => finish(resultOf(error)));
  });
}

/** On a connection of its own each time, as a kubelet does it. Any status below 400 passes. */
export function probeHttp(address: string, path: string): Promise<ProbeResult> {
  return new Promise((resolve) => {
    const request = get(`http://${address}`, { path, agent: false }, (answer) => {
      const result = (answer.statusCode ?? 500) < 400 ? 'ok' : 'failed';
      answer
        .on('error', () => resolve('failed'))
        .on('end', () => resolve(result))
        .resume();
    });
    const timer = setTimeout(() => request.destroy(), TIMEOUT_MS);
    request.on('error', (error) => resolve(resultOf(error))).on('close', () => clearTimeout(timer));
  });
}
