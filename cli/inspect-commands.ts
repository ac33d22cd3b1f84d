import type { Command } from 'commander';
import type { SetFlags } from './chosen-set.js';
import type { Inspector } from './inspect.js';
import { port, printingCommand, setCommand, setName, shardId } from './options.js';
import { stopSignal } from './signals.js';

async function inspect(flags: SetFlags, use: (inspector: Inspector) => void | Promise<void>): Promise<void> {
  const { Inspector } = await import('./inspect.js');
  await Inspector.use(flags, use);
}

export function inspectCommands(): Command[] {
  return [
    printingCommand('status', 'show the shard map, the members, and anything that is wrong')
      .argument('[set]', 'the same as --set', setName)
      .option('-w, --watch', 'go on showing each change')
      .action((set: string | undefined, flags: SetFlags & { watch?: boolean }) =>
        inspect({ ...flags, set: set ?? flags.set }, (inspector) =>
          flags.watch ? inspector.watch(stopSignal()) : inspector.status(),
        ),
      ),
    printingCommand('locate', "find a key's shard and its owner")
      .argument('<key>')
      .action((key: string, flags: SetFlags) => inspect(flags, (inspector) => inspector.locate(key))),
    printingCommand('why', 'say who owns a shard, since when, why it last moved, and what blocks it')
      .argument('<shard>', 'its id', shardId)
      .action((shard: number, flags: SetFlags) => inspect(flags, (inspector) => inspector.why(shard))),
    setCommand('ui', 'serve a live page of the shard map on 127.0.0.1')
      .option('--port <port>', '0 picks a free one', port, 7069)
      .action((flags: SetFlags & { port: number }) =>
        inspect(flags, (inspector) => inspector.servePage(flags.port, stopSignal())),
      ),
  ];
}
