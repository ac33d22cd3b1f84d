// Stands in for the sidecar's outgoing sockets: sidecar/transport/http1-client.ts. No link is granted here.
import { BodyStream, headerValue } from '../product.js';
import { Connection, cutUntilMs, socketError } from './http.js';

function streamOf(message) {
  const body = new BodyStream({ resume: () => undefined, cancel: () => message.destroy() });
  message.on('data', (chunk) => body.push(chunk)).on('end', () => body.end());
  message.on('close', () => body.fail('the answer broke off'));
  return body;
}

/** As the real client does, it breaks the connection off if the body fails or is not as long as it says. */
function upload(body, exchange, connection) {
  const length = headerValue(exchange.request.headers, 'content-length');
  let sentBytes = 0;
  const fail = (reason) => connection.destroy(new Error(reason));
  body.pipeTo({
    write(chunk) {
      exchange.noteProgress();
      if ((sentBytes += chunk.length) > Number(length)) fail('the body is longer than it says');
      connection.write(chunk);
      return true;
    },
    end: () => (sentBytes < Number(length) ? fail('the body is shorter than it says') : connection.end()),
    fail,
  });
}

/** Returns the class for one sidecar. */
export function clientFor(sidecar) {
  const { world, pod } = sidecar;
  return class Http1Client {
    #connections = new Set();
    #exchanges;

    constructor({ host, port, tls }) {
      // Only the clients of peers are asked about TLS.
      this.peerAddress = tls && `${host}:${port}`;
    }

    send(request) {
      this.#exchanges ??= new sidecar.requestPath.Exchanges();
      return this.#exchanges.begin(request, (exchange) => this.#start(exchange));
    }

    failPending(reason) {
      this.#exchanges?.failAll(reason);
    }

    destroy() {
      for (const connection of this.#connections) connection.destroy(socketError('ECONNRESET'));
    }

    #start(exchange) {
      const { CONNECT_TIMEOUT_MS, Unreachable } = sidecar.requestPath;
      const { method, path, headers, whole, caller } = exchange.request;
      const unreachable = (reason) => exchange.fail(reason, new Unreachable(reason));
      const server = this.peerAddress ? world.cluster.podAt(this.peerAddress).sidecar : pod.app;
      const isSilent = world.nowMs < Math.max(server.pod.node.downUntilMs, cutUntilMs(sidecar, server));
      // Otherwise the call goes on a connection that was kept open.
      if (this.peerAddress && isSilent && world.random.chance(0.5))
        return void setTimeout(() => unreachable('the connection timed out'), CONNECT_TIMEOUT_MS);

      const streamed = whole ? undefined : caller.openBody();
      const connection = new Connection(world, sidecar, server, {
        method,
        url: path,
        headers,
        body: whole?.body,
        isStreamed: !whole,
        onAnswer(message, chunks) {
          const body = chunks ? Buffer.concat(chunks) : streamOf(message);
          exchange.answer({ status: message.statusCode, headers: message.rawHeaders, body });
        },
        onError({ code, message }) {
          if (code === 'ECONNREFUSED') unreachable(message);
          else exchange.fail(message);
          streamed?.cancel();
        },
      });
      exchange.isSent = true;
      exchange.onAbort = { abort: (reason) => connection.destroy(new Error(reason)) };
      this.#connections.add(connection);
      connection.onOver = () => this.#connections.delete(connection);
      if (streamed) upload(streamed, exchange, connection);
    }
  };
}
