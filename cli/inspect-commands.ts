import { Command, Option } from 'commander';
import { MAX_SHARDS } from '../core/limits.js';
import type { InspectFlags, Inspector } from './inspect.js';
import { integer, namespaceName, port, setName } from './options.js';
import { stopSignal } from './signals.js';

async function inspect(
  flags: InspectFlags,
  use: (inspector: Inspector) => void | Promise<void>,
): Promise<void> {
  const { Inspector } = await import('./inspect.js');
  await Inspector.use(flags, use);
}

function command(name: string, description: string): Command {
  return new Command(name)
    .description(description)
    .option('-s, --set <name>', "the ShardSet (default: the namespace's only one)", setName)
    .option('-n, --namespace <name>', "its namespace (default: the context's)", namespaceName)
    .option('--kubeconfig <file>', 'the kubeconfig (default: KUBECONFIG, or ~/.kube/config)')
    .option('--context <name>', 'its context');
}

function printing(name: string, description: string): Command {
  return command(name, description).addOption(
    new Option('-o, --output <format>', 'how to print').choices(['text', 'json']),
  );
}

export function inspectCommands(): Command[] {
  return [
    printing('status', 'show the shard map, the members, and anything that is wrong')
      .argument('[set]', 'the same as --set', setName)
      .option('-w, --watch', 'go on showing each change')
      .action((set: string | undefined, flags: InspectFlags & { watch?: boolean }) =>
        inspect({ ...flags, set: set ?? flags.set }, (inspector) =>
          flags.watch ? inspector.watch(stopSignal()) : inspector.status(),
        ),
      ),
    printing('locate', "find a key's shard and its owner")
      .argument('<key>')
      .action((key: string, flags: InspectFlags) => inspect(flags, (inspector) => inspector.locate(key))),
    printing('why', 'say who owns a shard, since when, why it last moved, and what blocks it')
      .argument('<shard>', 'its id', integer(0, MAX_SHARDS - 1))
      .action((shard: number, flags: InspectFlags) => inspect(flags, (inspector) => inspector.why(shard))),
    command('ui', 'serve a live page of the shard map on 127.0.0.1')
      .option('--port <port>', '0 picks a free one', port, 7069)
      .action((flags: InspectFlags & { port: number }) =>
        inspect(flags, (inspector) => inspector.servePage(flags.port, stopSignal())),
      ),
  ];
}
