import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { MAX_SHARDS } from '../core/limits.js';
import { sleep } from '../runtime/bell.js';
import { integer } from './options.js';
import { stopSignal } from './signals.js';

interface DevFlags {
  pods: number;
  shards?: number;
  port: number;
  json?: boolean;
  file?: string;
  probe: boolean;
}

function nodeCommand(module: string): string[] {
  return [process.execPath, fileURLToPath(new URL(module, import.meta.url))];
}

async function run(givenApp: string[], flags: DevFlags): Promise<void> {
  const stop = stopSignal('SIGHUP');
  const [{ DevCluster }, { defaultManifest, readManifest }, { runTerminal }] = await Promise.all([
    import('../dev/cluster.js'),
    import('../dev/manifest.js'),
    import('../dev/terminal.js'),
  ]);
  const manifest = flags.file === undefined ? defaultManifest() : readManifest(flags.file);
  manifest.spec.shards = flags.shards ?? manifest.spec.shards;
  const runsCounter = givenApp.length === 0;
  const cluster = new DevCluster({
    manifest,
    pods: flags.pods,
    port: flags.port,
    probeApp: flags.probe,
    shardsetCommand: nodeCommand('main.js'),
    appCommand: runsCounter ? nodeCommand('../examples/counter/main.js') : givenApp,
  });
  try {
    const { deployment, description } = await cluster.start(stop);
    if (flags.json) process.stdout.write(`${JSON.stringify(description)}\n`);
    await (flags.json ? sleep(Infinity, stop) : runTerminal(cluster, deployment, runsCounter, stop));
  } catch (error) {
    if (!stop.aborted) throw error;
  } finally {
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
    .option('-f, --file <manifest>', 'the ShardSet to run')
    .option('--json', 'print one line of JSON once every shard is owned, instead of the live map')
    .option('--no-probe', 'for an app that does not listen on PORT')
    .action(run);
}
