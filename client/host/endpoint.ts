import { Problem } from '../../core/errors.js';
import { HEADER } from '../../core/http/headers.js';
import {
  FetchExchange,
  NodeExchange,
  type Exchange,
  type NodeRequest,
  type NodeResponse,
} from './exchange.js';
import { writeFailure } from './wire.js';

/** Where the messages of one type arrive, on the app's own port. */
export abstract class Endpoint {
  constructor(readonly path: string) {}

  /** Keeps an entity's rollback out of an endpoint that its state refers to. */
  get [Symbol.toStringTag](): string {
    return this.constructor.name;
  }

  /** For Node's server, Express and Fastify. Answers the request if it is for this type, and returns whether it was. */
  handle(request: NodeRequest, response: NodeResponse): boolean {
    const exchange = new NodeExchange(request, response);
    if (!this.accepts(exchange)) return false;
    exchange.takeOver();
    this.respond(exchange);
    return true;
  }

  /**
   * For fetch-style servers. Resolves to nothing if the request is not for this type. If its body has been read
   * already, give that too: as bytes, as text, or parsed.
   */
  async fetch(request: Request, body?: unknown): Promise<Response | undefined> {
    const exchange = new FetchExchange(request, body);
    if (!this.accepts(exchange)) return undefined;
    this.respond(exchange);
    return exchange.response;
  }

  protected accepts({ path }: Exchange): boolean {
    return path === this.path;
  }

  protected abstract serve(exchange: Exchange): Promise<void>;

  private respond(exchange: Exchange): void {
    // The front door refuses our paths, but an app may rewrite another into one of them.
    if (exchange.header(HEADER.ingress) !== undefined)
      return writeFailure(
        exchange,
        new Problem('not_found', 'this path takes no requests from the front door'),
      );
    this.serve(exchange).catch((error: unknown) => writeFailure(exchange, error));
  }
}
