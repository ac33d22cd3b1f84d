// Takes the place of dist/sidecar/transport/http1-client.js, for whole bodies only. Its writes are batched as ours are.
import { Agent, request as httpRequest } from 'node:http';
import { batchWrite } from '../../runtime/batch.js';
import { PendingRequests } from './pending-request.js';

export class Http1Client {
  pendingRequests = new PendingRequests();
  agent = new Agent({ keepAlive: true });

  constructor({ host, port }) {
    Object.assign(this, { host, port });
  }

  send(request) {
    return this.pendingRequests.begin(request, (pending) => batchWrite(() => this.start(pending)));
  }

  start(pending) {
    const { agent, host, port } = this;
    const { method, path, headers, whole } = pending.request;
    httpRequest({ agent, host, port, method, path, headers }, (message) => {
      const { statusCode: status, statusMessage, rawHeaders } = message;
      const chunks = [];
      message.on('data', (chunk) => chunks.push(chunk));
      message.on('end', () =>
        pending.onResponse({ status, statusMessage, headers: rawHeaders, body: Buffer.concat(chunks) }),
      );
    })
      .on('error', ({ message }) => pending.fail(message))
      .end(whole.body);
  }

  destroy() {
    this.agent.destroy();
  }
}
