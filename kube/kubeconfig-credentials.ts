import { readFile } from 'node:fs/promises';
import type { RequestOptions } from 'node:https';
import { dirname, resolve, sep } from 'node:path';
import { messageOf } from '../core/errors.js';
import { isOn, type ChosenContext, type User } from '../core/kube/kubeconfig.js';
import type { Access, Credentials } from './access-types.js';
import { ExecPlugin, type Issued } from './exec-plugin.js';

const EXEC_EXTENSION = 'client.authentication.k8s.io/exec';

type Issuer = (wasRefused: boolean) => Promise<Issued>;

/** Reads the file that a field of `kubeconfig` names. */
async function readNamed(kubeconfig: string, field: string, path: string): Promise<string> {
  try {
    return await readFile(resolve(dirname(kubeconfig), path), 'utf8');
  } catch (error) {
    // Not the message, which has the path: people paste the key itself into such a field.
    const { code } = error as NodeJS.ErrnoException;
    throw new Error(`cannot read the ${field} that ${kubeconfig} names (${code})`, { cause: error });
  }
}

async function pemOf<Field extends string>(
  entry: Partial<Record<NoInfer<Field | `${Field}-data`>, string>>,
  field: Field,
  kubeconfig: string,
): Promise<string | undefined> {
  const [path, data] = [entry[field], entry[`${field}-data`]];
  if (path) return readNamed(kubeconfig, field, path);
  return data && Buffer.from(data, 'base64').toString();
}

async function tokenOf({ user, userFile }: ChosenContext): Promise<string | undefined> {
  const path = user.tokenFile ?? (user.token ? undefined : user['token-file']);
  if (!path) return user.token;
  try {
    const token = (await readNamed(userFile, 'tokenFile', path)).trim();
    if (token) return token;
    throw new Error(`the tokenFile that ${userFile} names is empty`);
  } catch (error) {
    // The file is the fresher of the two, and kubectl falls back on the token.
    if (user.token) return user.token;
    throw error;
  }
}

function impersonationHeaders(user: User): Credentials['headers'] {
  const headers: Credentials['headers'] = {};
  if (user.as) headers['impersonate-user'] = user.as;
  if (user['as-uid']) headers['impersonate-uid'] = user['as-uid'];
  if (user['as-groups']) headers['impersonate-group'] = user['as-groups'];
  for (const [key, values] of Object.entries(user['as-user-extra'] ?? {}))
    headers[`impersonate-extra-${encodeURIComponent(key)}`] = values;
  return headers;
}

function pluginOf(chosen: ChosenContext, env: NodeJS.ProcessEnv): Issuer {
  const { server, cluster, clusterFile, user, userFile } = chosen;
  const command = user.exec?.command;
  if (!command) throw new Error(`an exec in ${userFile} has no command`);
  const clusterInfo = async (): Promise<object> => {
    const ca = await pemOf(cluster, 'certificate-authority', clusterFile);
    return {
      server,
      'tls-server-name': cluster['tls-server-name'],
      'insecure-skip-tls-verify': isOn(cluster['insecure-skip-tls-verify']) || undefined,
      'certificate-authority-data': ca && Buffer.from(ca).toString('base64'),
      'proxy-url': cluster['proxy-url'],
      config: cluster.extensions?.find(({ name }) => name === EXEC_EXTENSION)?.extension ?? null,
    };
  };
  // A bare name is looked up in PATH.
  const located = command.includes(sep) ? resolve(dirname(userFile), command) : command;
  const plugin = new ExecPlugin({ ...user.exec, command: located }, clusterInfo, env);
  return (wasRefused) => plugin.credentials(wasRefused);
}

/** The older `auth-provider`, such as `oidc`. Only this loads the JavaScript client, which costs 75 MiB. */
async function authProviderOf({ server, user }: ChosenContext): Promise<Issuer> {
  const { KubeConfig } = await import('@kubernetes/client-node');
  const config = new KubeConfig();
  config.loadFromClusterAndUser(
    { name: 'cluster', server, skipTLSVerify: true },
    { name: 'user', authProvider: user['auth-provider'] },
  );
  return async () => {
    const headers: Record<string, string> = {};
    const options: RequestOptions = { headers };
    await config.applyToHTTPSOptions(options).catch((error: unknown) => {
      throw new Error(`the auth-provider failed: ${messageOf(error).split('\n')[0]}`, { cause: error });
    });
    return {
      token: headers.Authorization?.replace('Bearer ', ''),
      clientCertificateData: options.cert as string | undefined,
      clientKeyData: options.key as string | undefined,
    };
  };
}

/** Files are read at each call, since tokens and certificates rotate. */
export async function credentialsOf(
  chosen: ChosenContext,
  env: NodeJS.ProcessEnv,
): Promise<Access['credentials']> {
  const { server, cluster, clusterFile, user, userFile } = chosen;
  const isInsecure = isOn(cluster['insecure-skip-tls-verify']);
  // kubectl never sends credentials in the clear. We do for a cluster that is marked as insecure.
  if (server.startsWith('http:') && !isInsecure)
    return () => Promise.resolve({ headers: impersonationHeaders(user), tls: {} });
  const issuer = user.exec ? pluginOf(chosen, env) : user['auth-provider'] && (await authProviderOf(chosen));
  const basic = user.username && Buffer.from(`${user.username}:${user.password ?? ''}`).toString('base64');

  return async (wasRefused = false) => {
    const ca = await pemOf(cluster, 'certificate-authority', clusterFile);
    const cert = await pemOf(user, 'client-certificate', userFile);
    const key = cert && (await pemOf(user, 'client-key', userFile));
    if (cert && !key) throw new Error(`a client-certificate in ${userFile} has no client-key`);
    const ownToken = await tokenOf(chosen);
    // kubectl runs no plugin for a user that has credentials of its own.
    const issued = ownToken || basic || (cert && user.exec) ? undefined : await issuer?.(wasRefused);
    const token = ownToken ?? issued?.token;
    const authorization = token ? `Bearer ${token}` : basic && `Basic ${basic}`;
    return {
      headers: { ...impersonationHeaders(user), ...(authorization && { authorization }) },
      tls: {
        ca,
        cert: issued?.clientCertificateData || cert,
        key: issued?.clientKeyData || key,
        servername: cluster['tls-server-name'],
        ...(isInsecure && { rejectUnauthorized: false }),
      },
    };
  };
}
