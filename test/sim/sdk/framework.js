// Stands in for Fastify, as far as the sidecar's API handlers use it.
import { load } from '../product.js';

const { Problem } = await load('core/errors');
const { readUpTo } = await load('core/routing/read');
const { asProblem, sendProblem } = await load('runtime/http');

class Reply {
  #status = 200;
  #headers = { 'content-type': 'application/json' };

  constructor(request, raw) {
    Object.assign(this, { request, raw });
  }

  code(status) {
    this.#status = status;
    return this;
  }

  header(name, value) {
    this.#headers[name.toLowerCase()] = value;
    return this;
  }

  type(type) {
    return this.header('content-type', type);
  }

  hijack() {
    return this;
  }

  send(body) {
    this.raw.writeHead(this.#status, this.#headers).end(Buffer.isBuffer(body) ? body : JSON.stringify(body));
    return this;
  }
}

export class Framework {
  #routes = [];

  constructor(log) {
    this.log = log;
  }

  route({ method, url, handler }) {
    this.#routes.push({
      method,
      pattern: new RegExp(`^${url.replace(/:(\w+)/g, '(?<$1>[^/]+)')}$`),
      handler,
    });
  }

  get(url, handler) {
    this.route({ method: 'GET', url, handler });
  }

  async serve(incoming, response) {
    const { method, url, headers } = incoming;
    const [path, search] = url.split('?');
    const request = { url, headers, query: search ? Object.fromEntries(new URLSearchParams(search)) : {} };
    const reply = new Reply(request, response);
    const bytes = method === 'GET' ? '' : await readUpTo(incoming, 2 ** 20).catch(() => undefined);
    if (bytes === undefined) return;
    try {
      const route = this.#routes.find((each) => each.method === method && each.pattern.test(path));
      if (!route) throw new Problem('not_found', `no ${method} route has this path on this port`);
      request.params = { ...route.pattern.exec(path).groups };
      request.body = bytes.length > 0 ? JSON.parse(bytes) : undefined;
      await route.handler(request, reply);
    } catch (error) {
      sendProblem(reply, asProblem(error, this.log));
    }
  }
}
