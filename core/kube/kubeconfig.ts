import { Type, type Static, type TProperties } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import { nameSome } from './names.js';
import { validated } from '../data/validate.js';

const text = Type.String();
const texts = Type.Array(text);
// oxlint-disable-next-line typescript/explicit-function-return-type -- only inference can name it
const optionalFields = <T extends TProperties>(fields: T) => Type.Partial(Type.Object(fields));
/** kubectl reads YAML 1.1, in which `yes` and `on` are true. */
const flag = Type.Union([Type.Boolean(), Type.RegExp(/^(y|yes|on|n|no|off)$/i)], {
  errorMessage: 'expected true or false',
});

const KubeconfigCluster = optionalFields({
  server: text,
  'tls-server-name': text,
  'insecure-skip-tls-verify': flag,
  'certificate-authority': text,
  'certificate-authority-data': text,
  'proxy-url': text,
  extensions: Type.Array(optionalFields({ name: text, extension: Type.Unknown() })),
});
export type KubeconfigCluster = Static<typeof KubeconfigCluster>;

const Exec = optionalFields({
  apiVersion: text,
  command: text,
  args: texts,
  env: Type.Array(optionalFields({ name: text, value: text })),
  installHint: text,
  provideClusterInfo: flag,
  interactiveMode: text,
});
export type Exec = Static<typeof Exec>;

const User = optionalFields({
  'client-certificate': text,
  'client-certificate-data': text,
  'client-key': text,
  'client-key-data': text,
  token: text,
  tokenFile: text,
  /** The JavaScript client's spelling. */
  'token-file': text,
  username: text,
  password: text,
  as: text,
  'as-uid': text,
  'as-groups': texts,
  'as-user-extra': Type.Record(text, texts),
  'auth-provider': optionalFields({ name: text, config: Type.Record(text, Type.Unknown()) }),
  exec: Exec,
});
export type User = Static<typeof User>;

const Context = optionalFields({ cluster: text, user: text, namespace: text });

const Kubeconfig = optionalFields({
  apiVersion: Type.Literal('v1'),
  kind: Type.Literal('Config'),
  'current-context': text,
  clusters: Type.Array(optionalFields({ name: text, cluster: KubeconfigCluster })),
  users: Type.Array(optionalFields({ name: text, user: User })),
  contexts: Type.Array(optionalFields({ name: text, context: Context })),
});

export interface KubeconfigFile {
  path: string;
  config: Static<typeof Kubeconfig>;
}

/** The cluster and the user may each come from another file, to which their paths are relative. */
export interface ChosenContext {
  namespace: string | undefined;
  cluster: KubeconfigCluster;
  clusterFile: string;
  /** A URL with no credentials in it. */
  server: string;
  user: User;
  userFile: string;
}

export function isOn(value: boolean | string | undefined): boolean {
  return /^(true|y|yes|on)$/i.test(`${value}`);
}

/** To Go, a field that is null or empty is one that was left out. */
function withoutEmptyFields(value: unknown): unknown {
  if (Array.isArray(value)) return value.map((item) => withoutEmptyFields(item ?? {}));
  if (typeof value !== 'object' || value === null) return value;
  const given = Object.entries(value).filter(([, field]) => field !== null && field !== '');
  return Object.fromEntries(given.map(([name, field]) => [name, withoutEmptyFields(field)]));
}

/** Checks one file's parsed content. No error quotes a value, which could be a credential. */
export function checkKubeconfig(content: unknown): KubeconfigFile['config'] {
  const config = validated(Kubeconfig, withoutEmptyFields(content ?? {}), 'config');
  for (const list of ['clusters', 'users', 'contexts'] as const) {
    const names = new Set<string>();
    for (const { name = '' } of config[list] ?? []) {
      if (names.has(name)) throw new FormatError(`two ${list} are named "${name}"`);
      names.add(name);
    }
  }
  return config;
}

function serverUrl(server: string, clusterName: string | undefined): string {
  const whole = server.includes('://') ? server : `http://${server}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  if (!url || !/^https?:$/.test(url.protocol))
    throw new FormatError(`the server of cluster "${clusterName}" is no http or https URL`);
  return url.origin + url.pathname.replace(/\/$/, '');
}

/**
 * Merges as kubectl does: the first file to set `current-context` or to use a name wins, and its entry counts
 * whole. Returns nothing if neither `wanted` nor a file names a context.
 */
export function chooseContext(files: readonly KubeconfigFile[], wanted?: string): ChosenContext | undefined {
  const name = wanted || files.map(({ config }) => config['current-context']).find(Boolean);
  if (!name) return undefined;
  const contexts = files.flatMap(({ config }) => config.contexts ?? []);
  const clusters = files.flatMap(({ path, config }) => config.clusters?.map((it) => ({ ...it, path })) ?? []);
  const users = files.flatMap(({ path, config }) => config.users?.map((it) => ({ ...it, path })) ?? []);

  const entry = contexts.find((each) => each.name === name);
  if (!entry) {
    const known = nameSome([...new Set(contexts.flatMap((each) => each.name ?? []))]) || 'none';
    throw new FormatError(
      `the kubeconfig has no cluster for context "${name}", which does not exist; it has ${known}`,
    );
  }
  const { context = {} } = entry;
  const cluster = clusters.find((each) => each.name === context.cluster);
  // Here kubectl goes on to localhost:8080, or to the pod's own cluster. Neither is the one that was asked for.
  if (!cluster?.cluster?.server) throw new FormatError(`the kubeconfig has no cluster for context "${name}"`);
  const server = serverUrl(cluster.cluster.server, cluster.name);
  const user = users.find((each) => each.name === context.user);
  if (!user && context.user && server.startsWith('https:'))
    throw new FormatError(`the kubeconfig has no user "${context.user}" for context "${name}"`);
  return {
    namespace: context.namespace,
    cluster: cluster.cluster,
    clusterFile: cluster.path,
    server,
    user: user?.user ?? {},
    userFile: user?.path ?? cluster.path,
  };
}
