import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { MAX_SHARDS } from '../../core/limits.js';
import { whenAborted } from '../../runtime/waiting.js';
import { folder, integer } from '../common/options.js';
import { stopSignal } from '../common/signals.js';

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
}

function nodeCommand(module: string): string[] {
  return [process.execPath, fileURLToPath(new URL(module, import.meta.url))];
}

async function run(givenApp: string[], flags: DevFlags): Promise<void> {
  const stop = stopSignal('SIGHUP');
  const [{ DevCluster }, { defaultManifest, readManifest }, { printWaitNotices, runTerminal }] =
    await Promise.all([
      import('../../dev/cluster.js'),
      import('../../dev/manifest.js'),
      import('../../dev/terminal.js'),
    ]);
  const runsCounter = givenApp.length === 0;
  const manifest = flags.file === undefined ? defaultManifest(runsCounter) : readManifest(flags.file);
  manifest.spec.shards = flags.shards ?? manifest.spec.shards;
  const cluster = new DevCluster({
    manifest,
    pods: flags.pods,
    port: flags.port,
    hasPort: flags.probe,
    database: flags.database,
    guardCommand: flags.guard,
    strategyDir: flags.strategyDir,
    shardsetCommand: nodeCommand('../main.js'),
    appCommand: runsCounter ? nodeCommand('../../examples/counter/main.js') : givenApp,
  });
  const quit = new AbortController();
  const starting = cluster.start(AbortSignal.any([stop, quit.signal]));
  if (flags.json) void printWaitNotices(cluster, quit.signal);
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
  return new Command('dev')
    .description('run an operator and pods with sidecars on this machine, with no Kubernetes')
    .argument(
      '[app...]',
      'after --, the command that each pod runs with PORT and SHARDSET_URL (default: a counter)',
    )
    .option('--pods <n>', 'number of pods', integer(1, 20), 3)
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
    .action(run);
}
