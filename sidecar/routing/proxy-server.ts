import { createServer, IncomingMessage, ServerResponse, type RequestListener, type Server } from 'node:http';
import { createServer as createTlsServer, type ServerOptions } from 'node:https';
import type { Socket } from 'node:net';

const JSON_BODY_TIMEOUT_MS = 30_000;

export interface Proxy {
  handles(url: string): boolean;
  handle(request: IncomingMessage, response: ServerResponse, isUpgrade: boolean): void;
}

/** Clients such as Java's offer `Upgrade: h2c` on plain calls. Those must stay plain calls, bodies and all. */
function requestClassFor(proxy: Proxy): typeof IncomingMessage {
  const offersUpgrade = new WeakSet<IncomingMessage>();
  return class extends IncomingMessage {
    get upgrade(): boolean {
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
export function createProxyServer(proxy: Proxy, framework: RequestListener, options: ServerOptions): Server {
  // An upload may take any time while it moves, so the proxy sets its own deadlines.
  const all = {
    ...options,
    IncomingMessage: requestClassFor(proxy),
    requestTimeout: 0,
    headersTimeout: 30_000,
  };
  const server = options.cert ? createTlsServer(all) : createServer(all);
  server.keepAliveTimeout = 72_000;

  const onRequest: RequestListener = (request, response) => {
    if (proxy.handles(request.url ?? '')) return proxy.handle(request, response, false);
    if (request.headers.expect !== undefined) response.writeContinue();
    if (request.method !== 'GET') {
      const timer = setTimeout(() => request.complete || request.destroy(), JSON_BODY_TIMEOUT_MS);
      response.once('close', () => clearTimeout(timer));
    }
    framework(request, response);
  };
  server.on('request', onRequest).on('checkContinue', onRequest);

  server.on('upgrade', (request: IncomingMessage, socket: Socket, early: Buffer) => {
    socket.on('error', () => undefined).unshift(early);
    // Until the app agrees to upgrade, this is a call like any other, and may get any answer.
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    response.assignSocket(socket);
    response.once('finish', () => socket.destroySoon());
    socket.once('end', () => socket.destroySoon());
    proxy.handle(request, response, true);
  });
  return server;
}
