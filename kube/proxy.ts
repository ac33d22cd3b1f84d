import { once } from 'node:events';
import { request, type IncomingMessage } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { messageOf } from '../core/errors.js';
import { endpointOf, type HostAndPort, type ProxyServer } from './proxy-choice.js';
import { hostPort } from '../runtime/net.js';
import type { Credentials, ProxyRoute } from './access-types.js';

function loginHeaders({ login }: ProxyServer): Record<string, string> {
  if (!login) return {};
  const encoded = Buffer.from(`${login.username}:${login.password}`).toString('base64');
  return { 'proxy-authorization': `Basic ${encoded}` };
}

async function startTls(socket: Socket, host: string, tls: Credentials['tls']): Promise<Socket> {
  const servername = tls.servername ?? (isIP(host) ? undefined : host);
  const secured = connectTls({ ...tls, socket, host, servername });
  await once(secured, 'secureConnect');
  return secured;
}

async function askHttpProxy(socket: Socket, proxy: ProxyServer, { host, port }: HostAndPort): Promise<void> {
  const path = hostPort(host, port);
  const headers = { host: path, connection: 'keep-alive', ...loginHeaders(proxy) };
  const outgoing = request({ method: 'CONNECT', path, headers, createConnection: () => socket }).end();
  const [{ statusCode }] = (await once(outgoing, 'connect')) as [IncomingMessage];
  if (statusCode === 407) throw new Error('it answered 407: its user or password is missing or wrong');
  if (statusCode !== 200) throw new Error(`it answered ${statusCode}`);
}

async function askSocksProxy(socket: Socket, proxy: ProxyServer, destination: HostAndPort): Promise<void> {
  const { SocksClient } = await import('socks');
  const { host, port, login } = proxy;
  await SocksClient.createConnection({
    command: 'connect',
    destination,
    existing_socket: socket,
    proxy: { type: 5, host, port, userId: login?.username, password: login?.password },
  });
}

/** The way to `server` through a proxy. The proxy, not this process, looks up the server's name. */
export function routeThrough(proxy: ProxyServer, server: URL): ProxyRoute {
  const destination = endpointOf(server);
  const isTls = server.protocol === 'https:';
  // Many HTTP proxies open tunnels only to TLS ports, and expect plain requests as they are.
  const isForwarded = !isTls && proxy.protocol !== 'socks5';

  const open = async (first: Socket, tls: Credentials['tls']): Promise<Socket> => {
    await once(first, 'connect');
    // As in kubectl, the cluster's TLS settings hold for the proxy too.
    const socket = proxy.protocol === 'https' ? await startTls(first, proxy.host, tls) : first;
    if (isForwarded) return socket;
    await (proxy.protocol === 'socks5' ? askSocksProxy : askHttpProxy)(socket, proxy, destination);
    return isTls ? startTls(socket, destination.host, tls) : socket;
  };

  return {
    forwardingHeaders: isForwarded ? loginHeaders(proxy) : undefined,
    connect: (tls, timeoutMs) =>
      new Promise((resolve, reject) => {
        const first = connect({ host: proxy.host, port: proxy.port, noDelay: true, keepAlive: true });
        const fail = (error: unknown): void => {
          clearTimeout(timer);
          first.destroy();
          // No `cause`: the SOCKS client's errors carry the password.
          reject(new Error(`through the proxy ${hostPort(proxy.host, proxy.port)}: ${messageOf(error)}`));
        };
        const timer = setTimeout(() => fail('the connection timed out'), timeoutMs);
        first.on('error', fail);
        open(first, tls).then((socket) => {
          clearTimeout(timer);
          resolve(socket);
        }, fail);
      }),
  };
}
