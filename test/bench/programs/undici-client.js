// Takes the place of dist/sidecar/transport/http1-client.js, for whole bodies only. Its writes are batched as ours are.
// Only the pool is loaded, which spares undici the memory of its fetch and its WebSocket.
import Pool from 'undici/lib/dispatcher/pool.js';
import { batchWrite } from '../../runtime/batch.js';
import { hostPort } from '../../runtime/net.js';
import { PendingRequests } from './pending-request.js';

export class Http1Client {
  pendingRequests = new PendingRequests();

  constructor({ host, port }) {
    this.pool = new Pool(`http://${hostPort(host, port)}`, { headersTimeout: 0, bodyTimeout: 0 });
  }

  send(request) {
    return this.pendingRequests.begin(request, (pending) => batchWrite(() => this.start(pending)));
  }

  start(pending) {
    const { method, path, headers, whole } = pending.request;
    const chunks = [];
    let head;
    // Of undici's two kinds of handler, this one gets the headers raw, which is the faster.
    this.pool.dispatch(
      { method, path, headers, body: whole.body.length > 0 ? whole.body : null },
      {
        onConnect: () => undefined,
        onHeaders(status, raw, _resume, statusMessage) {
          head = { status, statusMessage, headers: raw.map((bytes) => bytes.toString('latin1')) };
          return true;
        },
        onData: (chunk) => chunks.push(chunk) > 0,
        onComplete: () =>
          pending.onResponse({ ...head, body: chunks.length === 1 ? chunks[0] : Buffer.concat(chunks) }),
        onError: ({ message }) => pending.fail(message),
      },
    );
  }

  destroy() {
    void this.pool.destroy();
  }
}
