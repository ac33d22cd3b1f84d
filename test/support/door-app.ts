import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { WebSocketServer } from 'ws';
import { MAX_FORWARDED_HEADER_BYTES } from '../../core/limits.js';
import { reservePort } from '../../dev/ports.js';
import { GrpcApp } from './grpc.js';
import { ScriptedApp } from './scripted-app.js';

const ignore = () => undefined;

/**
 * A ScriptedApp that also speaks WebSockets and gRPC on its port. It echoes a WebSocket's messages, and answers /events with
 * an event stream that stays open. It leaves an upgrade under /hold to the test too.
 */
export class DoorApp extends ScriptedApp {
  grpc = new GrpcApp();
  /** `socket` is the WebSocket, once it is open. */
  upgrades = [];

  /** The pod gets `stopApp`, which ends the app as a crash would. `intercept` returns whether it has taken a request. */
  async addPod(set, name, { intercept = () => false, flags = [], isProxy = false, ...options } = {}) {
    const { port, stopApp } = await this.serve(set.scope, name, intercept);
    options.flags = [`--app-port=${port}`, ...flags];
    const pod = await (isProxy ? set.addProxy(name, options) : set.addPod(name, options));
    return Object.assign(pod, { stopApp });
  }

  /** What the app saw of the requests with this X-Id, over any protocol. */
  arrivalsOf(id) {
    const overHttp = [...this.calls, ...this.upgrades].filter(
      ({ request }) => request.headers['x-id'] === id,
    );
    return [
      ...overHttp.map(({ pod, request }) => ({ pod, headers: request.headers })),
      ...this.grpc.arrivalsOf({ id }).map(({ pod, metadata }) => ({ pod, headers: metadata })),
    ];
  }

  private async serve(scope, pod, intercept) {
    const [grpc, http] = [await this.grpc.serve(scope, pod), this.createHttpServer(pod, intercept)];
    const sockets = new Set();
    const server = createServer({ noDelay: true }, (socket) => {
      sockets.add(socket.on('error', ignore).on('close', () => sockets.delete(socket)));
      socket.once('readable', () => {
        const start = socket.read();
        if (!start) return;
        socket.unshift(start);
        if (start.toString('latin1', 0, 3) !== 'PRI') return void http.emit('connection', socket);
        pipeline(socket, connect({ host: '127.0.0.1', port: grpc.port, noDelay: true }), socket, ignore);
      });
    });
    const port = await reservePort();
    await once(server.listen(port, '127.0.0.1'), 'listening');
    const stopApp = () => {
      server.close();
      sockets.forEach((socket) => socket.destroy());
    };
    scope.defer(stopApp);
    return { port, stopApp };
  }

  private createHttpServer(pod, intercept) {
    const script = this.handlerFor(pod);
    const webSockets = new WebSocketServer({ noServer: true });
    return createHttpServer({ maxHeaderSize: MAX_FORWARDED_HEADER_BYTES }, (request, response) => {
      if (intercept(request, response)) return;
      if (!request.url.startsWith('/events')) return void script(request, response);
      const call = { pod, request, response, url: request.url, closed: false };
      this.calls.push(call);
      response.on('close', () => (call.closed = true));
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write(`data: ${pod}\n\n`);
    }).on('upgrade', (request, wire, early) => {
      const upgrade = { pod, request };
      this.upgrades.push(upgrade);
      if (request.url.startsWith('/hold')) return;
      webSockets.handleUpgrade(request, wire, early, (socket) => {
        upgrade.socket = socket.on('error', ignore).on('message', (data) => socket.send(data));
        upgrade.closed = new Promise((resolve) => socket.on('close', resolve));
      });
    });
  }
}
