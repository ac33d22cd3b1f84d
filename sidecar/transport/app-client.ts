import { hostPort } from '../../runtime/net.js';
import type { AppAddress } from './app-address.js';
import { Http1Client } from './http1-client.js';
import { Http2Client } from './http2-client.js';
import { Unreachable, type HttpResponse, type OutgoingRequest } from './messages.js';

/** Below any common server's keep-alive, so that we never send on a connection that the app is closing. */
const IDLE_MS = 1000;

interface Transports {
  http1: Http1Client;
  http2: Http2Client;
}
type Protocol = keyof Transports;

/** Sends requests to this pod's app, in the protocol that each needs, at whichever of its addresses it listens. */
export class AppClient {
  private readonly transports: Map<string, Transports>;

  constructor(private readonly app: AppAddress) {
    const at = (host: string): Transports => {
      const options = { host, port: app.port, idleMs: IDLE_MS };
      return { http1: new Http1Client(options), http2: new Http2Client(options) };
    };
    this.transports = new Map(app.hosts.map((host) => [host, at(host)]));
  }

  get address(): string {
    return hostPort(this.app.host, this.app.port);
  }

  get speaksHttp2(): boolean {
    return this.app.protocol === 'h2c';
  }

  get hasUpgrades(): boolean {
    return [...this.transports.values()].some(({ http1 }) => http1.hasUpgrades);
  }

  send(request: OutgoingRequest, isGrpc = false): Promise<HttpResponse> {
    const protocol = isGrpc || (this.speaksHttp2 && !request.isUpgrade) ? 'http2' : 'http1';
    const { host } = this.app;
    return this.sendTo(host, protocol, request).catch(async (error: unknown) => {
      if (!(error instanceof Unreachable)) throw error;
      const response = await this.tryOtherHosts(host, protocol, request);
      if (!response) throw error;
      return response;
    });
  }

  destroy(): void {
    for (const { http1, http2 } of this.transports.values()) {
      http1.destroy();
      http2.destroy();
    }
  }

  /** Remembers the host that answers. Resolves to nothing if none can be reached. */
  private async tryOtherHosts(
    tried: string,
    protocol: Protocol,
    request: OutgoingRequest,
  ): Promise<HttpResponse | undefined> {
    for (const host of this.app.hosts.filter((each) => each !== tried)) {
      try {
        const response = await this.sendTo(host, protocol, request);
        this.app.host = host;
        return response;
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
      }
    }
    return undefined;
  }

  private sendTo(host: string, protocol: Protocol, request: OutgoingRequest): Promise<HttpResponse> {
    const transport = this.transports.get(host)?.[protocol];
    return (
      transport?.send(request) ?? Promise.reject(new Unreachable(`${host} is not one of the app's addresses`))
    );
  }
}
