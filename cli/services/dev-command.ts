import { mkdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Command, type Option } from 'commander';
import { MAX_DEV_PODS, MAX_SHARDS } from '../../core/limits.js';
import { whenAborted } from '../../runtime/waiting.js';
import { folder, integer } from '../common/options.js';
import { stopSignal } from '../common/signals.js';
import { ANNOTATED_FLAGS } from '../inject/rules/sidecar.js';
import { sidecarCommand } from './sidecar-command.js';

/** The cluster has one set, and its pods are there to own shards. */
const UNOFFERED_FLAGS = ['proxy-only', 'other-sets'];
/** Injection takes these from the container's liveness probe, which a dev pod lacks. */
const PROBE_FLAGS = ['app-liveness-path', 'app-liveness-seconds'];

interface DevFlags {
  pods: number;
  shards?: number;
  port: number;
  json?: boolean;
  file?: string;
  probe: boolean;
  database: boolean;
  guard?: string;
  strategyDir?: string;
  logDir?: string;
}

function nodeCommand(module: string): string[] {
  return [process.execPath, fileURLToPath(new URL(module, import.meta.url))];
}

/** The sidecar's own options, for the flags that injection lets a pod set. So a bad value is refused before anything starts. */
function sidecarOptions(): Option[] {
  return sidecarCommand()
    .options.filter((option) => [...ANNOTATED_FLAGS, ...PROBE_FLAGS].includes(option.name()))
    .filter((option) => !UNOFFERED_FLAGS.includes(option.name()))
    .map((option) => (option.name().startsWith('app-') ? option.conflicts('probe') : option));
}

function givenSettings(command: Command): Record<string, string> {
  const settings: Record<string, string> = {};
  for (const option of sidecarOptions()) {
    const key = option.attributeName();
    const source = command.getOptionValueSource(key);
    if (source === 'cli' || source === 'env') settings[option.name()] = String(command.getOptionValue(key));
  }
  return settings;
}

async function run(givenApp: string[], flags: DevFlags, command: Command): Promise<void> {
  const stop = stopSignal('SIGHUP');
  const [{ DevCluster }, { defaultManifest, readManifest }, { printNotices, runTerminal }] =
    await Promise.all([
      import('../../dev/cluster.js'),
      import('../../dev/manifest.js'),
      import('../../dev/terminal.js'),
    ]);
  const runsCounter = givenApp.length === 0;
  const manifest = flags.file === undefined ? defaultManifest(runsCounter) : readManifest(flags.file);
  manifest.spec.shards = flags.shards ?? manifest.spec.shards;
  if (flags.logDir !== undefined) mkdirSync(flags.logDir, { recursive: true });
  const cluster = new DevCluster({
    manifest,
    pods: flags.pods,
    port: flags.port,
    hasPort: flags.probe,
    database: flags.database,
    guardCommand: flags.guard,
    strategyDir: flags.strategyDir,
    settings: givenSettings(command),
    logDir: flags.logDir,
    shardsetCommand: nodeCommand('../main.js'),
    appCommand: runsCounter ? nodeCommand('../../examples/counter/main.js') : givenApp,
  });
  const quit = new AbortController();
  const starting = cluster.start(AbortSignal.any([stop, quit.signal]));
  if (flags.json) void printNotices(cluster, quit.signal);
  try {
    if (flags.json) {
      process.stdout.write(`${JSON.stringify(await starting)}\n`);
      await whenAborted(stop);
    } else {
      await runTerminal(cluster, starting, runsCounter, stop);
    }
  } catch (error) {
    if (!stop.aborted) throw error;
  } finally {
    quit.abort();
    await starting.catch(() => undefined);
    await cluster.stop();
  }
}

export function devCommand(): Command {
  const command = new Command('dev')
    .description('run an operator and pods with sidecars on this machine, with no Kubernetes')
    .argument(
      '[app...]',
      'after --, the command that each pod runs with PORT and SHARDSET_URL (default: a counter)',
    )
    .option('--pods <n>', 'number of pods', integer(1, MAX_DEV_PODS), 3)
    .option('--shards <n>', "number of shards (default: 256, or the file's)", integer(1, MAX_SHARDS))
    .option(
      '--port <port>',
      "the first pod's sidecar port; each next pod adds 10; 0 picks free ports",
      integer(0, 65_000),
      7070,
    )
    .option('-f, --file <manifest>', 'the ShardSet to run, and any ShardRuns')
    .option('--json', 'print one line of JSON once every shard is owned, instead of the live map')
    .option('--no-probe', 'for an app that does not listen on PORT')
    .option('--no-database', 'start no PostgreSQL, though DATABASE_URL is not set')
    .option(
      '--guard <command>',
      'a service to run behind a proxy-only sidecar, which pods find at GUARD_ADDRESS',
    )
    .option('--strategy-dir <dir>', "the operator's strategy modules", folder)
    .option('--log-dir <dir>', 'where to write the logs and keep them (default: a temporary folder)')
    .action(run);
  for (const option of sidecarOptions()) command.addOption(option.helpGroup('Sidecar settings:'));
  return command;
}
