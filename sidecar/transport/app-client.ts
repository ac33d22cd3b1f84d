import type { AppAddress } from './app-address.js';
import { Http1Client } from './http1-client.js';
import { Http2Client } from './http2-client.js';
import { Unreachable, type HttpResponse, type OutgoingRequest, type Transport } from './messages.js';

/** Below any common server's keep-alive, so that we never send on a connection that the app is closing. */
const IDLE_MS = 1000;

/** The way to this pod's app, in the protocol that each request needs, at whichever of its addresses it listens. */
export class AppClient {
  private readonly transports: Map<string, { http1: Transport; http2: Transport }>;

  constructor(private readonly app: AppAddress) {
    const at = (host: string): { http1: Transport; http2: Transport } => {
      const options = { host, port: app.port, idleMs: IDLE_MS };
      return { http1: new Http1Client(options), http2: new Http2Client(options) };
    };
    this.transports = new Map(app.hosts.map((host) => [host, at(host)]));
  }

  get speaksHttp2(): boolean {
    return this.app.protocol === 'h2c';
  }

  send(request: OutgoingRequest, isGrpc = false): Promise<HttpResponse> {
    const { app } = this;
    const protocol = isGrpc || (app.protocol === 'h2c' && !request.isUpgrade) ? 'http2' : 'http1';
    const first = app.host;
    return this.sendTo(first, protocol, request).catch(async (error: unknown) => {
      for (const host of error instanceof Unreachable ? app.hosts : []) {
        if (host === first) continue;
        const response = await this.sendTo(host, protocol, request).catch((next: unknown) => {
          if (!(next instanceof Unreachable)) throw next;
        });
        if (!response) continue;
        app.host = host;
        return response;
      }
      throw error;
    });
  }

  destroy(): void {
    for (const { http1, http2 } of this.transports.values()) [http1, http2].forEach((each) => each.destroy());
  }

  private sendTo(host: string, protocol: 'http1' | 'http2', request: OutgoingRequest): Promise<HttpResponse> {
    const transport = this.transports.get(host)?.[protocol];
    return (
      transport?.send(request) ?? Promise.reject(new Unreachable(`${host} is not one of the app's addresses`))
    );
  }
}
