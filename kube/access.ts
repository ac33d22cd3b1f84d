import { readFile } from 'node:fs/promises';
import type { RequestOptions } from 'node:https';
import { join } from 'node:path';
import { messageOf } from '../core/errors.js';
import { hostPort } from '../runtime/net.js';

const SERVICE_ACCOUNT_DIR = '/var/run/secrets/kubernetes.io/serviceaccount';

export interface Credentials {
  headers: Record<string, string>;
  tls: Pick<RequestOptions, 'ca' | 'cert' | 'key' | 'servername' | 'rejectUnauthorized'>;
}

/** Where the API server is, and how to prove who we are. */
export interface Access {
  server: string;
  /** The namespace of the pod or of the kubeconfig's context. */
  namespace: string;
  /** Called again from time to time, since tokens and certificates rotate. */
  credentials(): Promise<Credentials>;
}

export interface AccessOptions {
  apiServer?: string;
  kubeconfig?: string;
  context?: string;
}

export function plainAccess(server: string): Access {
  return { server, namespace: 'default', credentials: () => Promise.resolve({ headers: {}, tls: {} }) };
}

export async function serviceAccountAccess(server: string, dir: string): Promise<Access> {
  const read = async (name: string): Promise<string> => (await readFile(join(dir, name), 'utf8')).trim();
  const credentials = async (): Promise<Credentials> => ({
    headers: { authorization: `Bearer ${await read('token')}` },
    tls: { ca: await read('ca.crt') },
  });
  try {
    await credentials();
    return { server, namespace: await read('namespace'), credentials };
  } catch (error) {
    throw new Error(`the pod's service account is not mounted: ${messageOf(error)}`, { cause: error });
  }
}

async function kubeconfigAccess({ kubeconfig, context }: AccessOptions): Promise<Access> {
  // Loaded only here: it costs 75 MiB, which a sidecar in a cluster must not pay.
  const { KubeConfig } = await import('@kubernetes/client-node');
  const config = new KubeConfig();
  try {
    if (kubeconfig === undefined) config.loadFromDefault();
    else config.loadFromFile(kubeconfig);
  } catch (error) {
    // The YAML parser goes on to quote the file, credentials and all.
    throw new Error(`cannot read the kubeconfig: ${messageOf(error).split('\n')[0]}`, { cause: error });
  }
  if (context !== undefined) config.setCurrentContext(context);
  const cluster = config.getCurrentCluster();
  // The library makes this context up when it finds no file.
  if (config.currentContext === 'loaded-context') {
    throw new Error('no cluster is configured: run in a pod, or give --kubeconfig or KUBECONFIG');
  }
  if (!cluster) throw new Error(`the kubeconfig has no cluster for context "${config.currentContext}"`);
  if (cluster.proxyUrl)
    throw new Error('proxy-url is not supported: run kubectl proxy and give --api-server');
  return {
    server: cluster.server,
    namespace: config.getContextObject(config.currentContext)?.namespace ?? 'default',
    credentials: async () => {
      const options: RequestOptions = { headers: {} };
      await config.applyToHTTPSOptions(options);
      const { ca, cert, key, servername, rejectUnauthorized, auth } = options;
      const headers = { ...(options.headers as Record<string, string>) };
      if (auth) headers.authorization = `Basic ${Buffer.from(auth).toString('base64')}`;
      return { headers, tls: { ca, cert, key, servername, rejectUnauthorized } };
    },
  };
}

/** Flags come first, then KUBECONFIG, then the pod's service account, then ~/.kube/config. */
export async function resolveAccess(options: AccessOptions, env = process.env): Promise<Access> {
  if (options.apiServer !== undefined) return plainAccess(options.apiServer);
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = env;
  if (options.kubeconfig !== undefined || env.KUBECONFIG || !host) return kubeconfigAccess(options);
  return serviceAccountAccess(`https://${hostPort(host, Number(port))}`, SERVICE_ACCOUNT_DIR);
}
