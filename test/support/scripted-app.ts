import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { until } from './http.js';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** One app for all the pods of a test. It echoes each call, except under /hold, which the test answers itself. */
export class ScriptedApp {
  calls = [];

  handlerFor(pod) {
    return async (request, response) => {
      const call = { pod, request, response, url: request.url, closed: false };
      response.on('close', () => (call.closed = true));
      const number = this.calls.push(call);
      if (request.url.startsWith('/hold')) return;
      const body = await buffer(request).catch(() => undefined);
      if (!body) return;
      const { method, url, headers } = request;
      const json = JSON.stringify({
        pod,
        number,
        method,
        url,
        headers,
        length: body.length,
        sha256: sha256(body),
      });
      response
        .writeHead(200, { 'content-type': 'application/json', 'content-length': Buffer.byteLength(json) })
        .end(json);
    };
  }

  callsTo(url) {
    return this.calls.filter((call) => call.url === url);
  }

  async arrival(url, count = 1) {
    await until(`call ${count} to ${url}`, () => this.callsTo(url).length >= count);
    return this.callsTo(url)[count - 1];
  }
}

/** A request that the test drives itself. Its path is sent exactly as given. */
export function rawRequest(baseUrl, path, options = {}) {
  const outgoing = request(baseUrl, { method: 'POST', path, agent: false, ...options }).on(
    'error',
    () => undefined,
  );
  const response = once(outgoing, 'response').then(([message]) => message);
  response.catch(() => undefined);
  return { outgoing, response };
}
