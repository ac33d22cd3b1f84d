import type { RequestOptions } from 'node:https';
import type { Socket } from 'node:net';

export interface Credentials {
  headers: Record<string, string | string[]>;
  tls: Pick<RequestOptions, 'ca' | 'cert' | 'key' | 'servername' | 'rejectUnauthorized'>;
}

/** The way to the API server through a proxy. */
export interface ProxyRoute {
  /** Resolves with a socket that is ready for requests. */
  connect(tls: Credentials['tls'], timeoutMs: number): Promise<Socket>;
  /** Set if the proxy reads the requests. Each must then name the whole URL, and carry these. */
  forwardingHeaders?: Record<string, string>;
}

/** Where the API server is, and how to prove who we are. */
export interface Access {
  server: string;
  /** The namespace of the pod or of the kubeconfig's context. */
  namespace: string;
  /** Called again from time to time, since tokens and certificates rotate, and after a 401. */
  credentials(wasRefused?: boolean): Promise<Credentials>;
  proxy?: ProxyRoute;
}
