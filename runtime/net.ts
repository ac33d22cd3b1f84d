import { isIPv6 } from 'node:net';

/** A server that binds `localhost` may get either. */
export const LOOPBACKS = ['127.0.0.1', '::1'] as const;

export function hostPort(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

export function anyOf(hosts: readonly string[], port: number): string {
  return hosts.map((host) => hostPort(host, port)).join(' or ');
}
