import { Command } from 'commander';
import { DNS_SUBDOMAIN, SET_NAME } from '../core/names.js';
import {
  addServiceFlags,
  boolean,
  integer,
  ipAddress,
  matching,
  namespaceName,
  port,
  setting,
  type ServiceFlags,
} from './options.js';
import { stopSignal } from './signals.js';

interface SidecarFlags extends ServiceFlags {
  set: string;
  namespace?: string;
  podName: string;
  podUid: string;
  podIp: string;
  proxyOnly?: boolean;
  port: number;
  peerPort: number;
  appHost: string;
  appPort?: number;
  appHealthPath?: string;
  dataDir: string;
}

async function run(flags: SidecarFlags): Promise<void> {
  const {
    podName,
    podUid,
    podIp,
    proxyOnly = false,
    port,
    peerPort,
    appPort,
    appHealthPath,
    dataDir,
  } = flags;
  if (appHealthPath !== undefined && appPort === undefined)
    throw new Error('--app-health-path needs --app-port');
  if (/^(0\.0\.0\.0|::)$/.test(podIp))
    throw new Error("--pod-ip must be this pod's own address, which peers dial");
  const stop = stopSignal();
  const [{ resolveAccess }, { runSidecar }, { createLogger }] = await Promise.all([
    import('../kube/access.js'),
    import('../sidecar/sidecar.js'),
    import('../runtime/log.js'),
  ]);
  const access = await resolveAccess(flags);
  const set = { namespace: flags.namespace ?? access.namespace, name: flags.set };
  const app =
    appPort === undefined ? undefined : { host: flags.appHost, port: appPort, healthPath: appHealthPath };
  const log = createLogger('sidecar', flags.logLevel);
  await runSidecar(
    { access, set, podName, podUid, podIp, proxyOnly, port, peerPort, app, dataDir, log },
    stop,
  );
}

export function sidecarCommand(): Command {
  const podUid = matching(/^[a-z0-9][-a-z0-9]{0,61}[a-z0-9]$/, "the pod's metadata.uid");
  const healthPath = matching(/^\/[!-~]*$/, 'a path that starts with / and has no spaces');
  const command = new Command('sidecar')
    .description("hold one pod's shards, and answer its app on localhost")
    .addOption(
      setting('--set <name>', 'the ShardSet', matching(SET_NAME, 'a ShardSet name')).makeOptionMandatory(),
    )
    .addOption(
      setting('-n, --namespace <name>', "the ShardSet's namespace (default: our own)", namespaceName),
    )
    .addOption(
      setting(
        '--pod-name <name>',
        "the pod's metadata.name",
        matching(DNS_SUBDOMAIN, 'a pod name'),
      ).makeOptionMandatory(),
    )
    .addOption(setting('--pod-uid <uid>', "the pod's metadata.uid", podUid).makeOptionMandatory())
    .addOption(
      setting(
        '--pod-ip <ip>',
        "the pod's status.podIP, where the peer port listens",
        ipAddress,
      ).makeOptionMandatory(),
    )
    .addOption(
      setting('--proxy-only [boolean]', 'locate and guard, but hold no shards', boolean).preset('true'),
    )
    .addOption(setting('--port <port>', "port of the app's API, on 127.0.0.1", port).default(7070))
    .addOption(setting('--peer-port <port>', 'port for peers, probes and metrics', port).default(7071))
    .addOption(
      setting('--app-port <port>', "the app's port (default: the app is not probed)", integer(1, 65_535)),
    )
    .addOption(setting('--app-host <ip>', "the app's address", ipAddress).default('127.0.0.1'))
    .addOption(
      setting('--app-health-path <path>', 'probe with an HTTP GET instead of a TCP connection', healthPath),
    )
    .addOption(setting('--data-dir <dir>', 'where fence marks are kept').default('/var/lib/shardset'));
  return addServiceFlags(command).action(run);
}
