import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../core/errors.js';
import type { ChosenContext } from '../core/kube/kubeconfig.js';
import { hostPort } from '../runtime/net.js';
import type { Access, Credentials } from './access-types.js';

const SERVICE_ACCOUNT_DIR = '/var/run/secrets/kubernetes.io/serviceaccount';

export interface AccessOptions {
  apiServer?: string;
  kubeconfig?: string;
  context?: string;
  /** An operator or a sidecar, and not a command that stands in for kubectl. */
  isService?: boolean;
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

/** Without a proxy, none of the code for proxies is loaded. */
async function withProxy(access: Access, variables: NodeJS.ProcessEnv, proxyUrl?: string): Promise<Access> {
  if (!proxyUrl && !Object.keys(variables).some((name) => /^https?_proxy$/i.test(name))) return access;
  const { parseProxy, proxyFromVariables } = await import('./proxy-choice.js');
  const server = new URL(access.server);
  const proxy = proxyUrl
    ? parseProxy(proxyUrl, "the cluster's proxy-url")
    : proxyFromVariables(server, variables);
  return proxy ? { ...access, proxy: (await import('./proxy.js')).routeThrough(proxy, server) } : access;
}

/** Loads the code for kubeconfigs, which a sidecar in a cluster must not pay for. */
async function kubeconfigContext(
  { kubeconfig, context }: AccessOptions,
  env: NodeJS.ProcessEnv,
): Promise<ChosenContext | undefined> {
  const [{ chooseContext }, { readKubeconfigs }] = await Promise.all([
    import('../core/kube/kubeconfig.js'),
    import('./kubeconfig-files.js'),
  ]);
  return chooseContext(await readKubeconfigs(kubeconfig, env), context);
}

/** The namespace that kubectl takes in a pod when no context names one. */
async function podNamespace(env: NodeJS.ProcessEnv): Promise<string | undefined> {
  if (!existsSync(join(SERVICE_ACCOUNT_DIR, 'token'))) return undefined;
  return (
    env.POD_NAMESPACE ||
    (await readFile(join(SERVICE_ACCOUNT_DIR, 'namespace'), 'utf8').catch(() => '')).trim()
  );
}

/**
 * A command chooses as kubectl does: --kubeconfig, KUBECONFIG or ~/.kube/config, and then the pod's service
 * account. A service in a pod belongs to the pod's cluster, unless a flag or KUBECONFIG names another.
 */
export async function resolveAccess(options: AccessOptions, env = process.env): Promise<Access> {
  const { apiServer, kubeconfig, context, isService } = options;
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = env;
  // Platforms set HTTPS_PROXY in every pod, often with no NO_PROXY for the API server.
  const proxyVariables = host && isService ? {} : env;
  if (apiServer !== undefined) return withProxy(plainAccess(apiServer), proxyVariables);

  const isNamed = Boolean(kubeconfig || context || env.KUBECONFIG);
  const chosen = host && isService && !isNamed ? undefined : await kubeconfigContext(options, env);
  const ownNamespace = host && !isService ? await podNamespace(env) : undefined;
  if (chosen) {
    const { credentialsOf } = await import('./kubeconfig-credentials.js');
    const namespace = chosen.namespace ?? (ownNamespace || 'default');
    const access = { server: chosen.server, namespace, credentials: await credentialsOf(chosen, env) };
    return withProxy(access, proxyVariables, chosen.cluster['proxy-url']);
  }
  if (!host || kubeconfig || (isService && isNamed)) {
    throw new Error(
      'no cluster is configured: no kubeconfig has a current-context. Give --kubeconfig, KUBECONFIG or --context',
    );
  }
  const access = await serviceAccountAccess(`https://${hostPort(host, Number(port))}`, SERVICE_ACCOUNT_DIR);
  return { ...access, namespace: ownNamespace || access.namespace };
}
