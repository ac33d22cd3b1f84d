import { createServer, IncomingMessage, ServerResponse, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer, type ServerOptions } from 'node:https';
import type { Socket } from 'node:net';
import { ARRIVAL_TIMEOUT_MS } from '../../core/limits.js';
import type { PortLimits } from '../../core/routing/capacity.js';
import type { Logger } from '../../runtime/log.js';
import { Port } from '../connections/port.js';

/** How often Node looks for heads that are overdue. */
const HEAD_CHECK_MS = 5000;

export interface Proxy {
  handles(url: string): boolean;
  handle(request: IncomingMessage, response: ServerResponse, isUpgrade: boolean): void;
}

/** Clients such as Java's offer `Upgrade: h2c` on plain calls. Those must stay plain calls, bodies and all. */
function requestClassFor(proxy: Proxy): typeof IncomingMessage {
  const offersUpgrade = new WeakSet<IncomingMessage>();
  return class extends IncomingMessage {
    /** Node parses on to the end of what it has read, thousands of requests perhaps. Only an upgrade stops it. */
    private readonly cameAfterClose = this.socket.destroyed;

    get upgrade(): boolean {
      if (this.cameAfterClose) return true;
      return (
        offersUpgrade.has(this) &&
        /^websocket$/i.test(this.headers.upgrade ?? '') &&
        proxy.handles(this.url ?? '')
      );
    }

    set upgrade(offered: boolean) {
      if (offered) offersUpgrade.add(this);
    }
  };
}

/** A server that gives the proxy its calls untouched, and everything else to the framework. */
export function createProxyServer(
  proxy: Proxy,
  framework: RequestListener,
  { limits, log, ...options }: ServerOptions & { limits: PortLimits; log: Logger },
): Server {
  // An upload may take any time while it moves, so the proxy sets its own deadlines.
  const all = {
    ...options,
    IncomingMessage: requestClassFor(proxy),
    requestTimeout: 0,
    // Node's own refusal would bypass the limit on pipelining.
    requireHostHeader: false,
    headersTimeout: ARRIVAL_TIMEOUT_MS,
    handshakeTimeout: ARRIVAL_TIMEOUT_MS,
    connectionsCheckingInterval: HEAD_CHECK_MS,
  };
  const server = options.cert ? createTlsServer(all) : createServer(all);
  server.keepAliveTimeout = 72_000;
  const port = new Port(server, limits, log);

  const handle: RequestListener = (request, response) => {
    if (proxy.handles(request.url ?? '')) return proxy.handle(request, response, false);
    if (request.headers.expect !== undefined) response.writeContinue();
    if (request.method !== 'GET') {
      const timer = setTimeout(() => request.complete || request.destroy(), ARRIVAL_TIMEOUT_MS);
      response.once('close', () => clearTimeout(timer));
    }
    framework(request, response);
  };
  const onRequest: RequestListener = (request, response) =>
    port.serve(request, response, () => handle(request, response));
  server.on('request', onRequest).on('checkContinue', onRequest);
  server.on('checkExpectation', (request: IncomingMessage, response: ServerResponse) =>
    port.serve(request, response, () => response.writeHead(417).end()),
  );

  server.on('upgrade', (request: IncomingMessage, socket: Socket, early: Buffer) => {
    socket.on('error', () => undefined);
    if (socket.destroyed) return;
    socket.unshift(early);
    // Until the app agrees to upgrade, this is a call like any other, and may get any answer.
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    try {
      response.assignSocket(socket);
    } catch {
      // It was pipelined behind a request that is not answered yet.
      return void socket.destroy();
    }
    response.once('finish', () => socket.destroySoon());
    socket.once('end', () => socket.destroySoon());
    port.serve(request, response, () => proxy.handle(request, response, true));
  });
  return server;
}
