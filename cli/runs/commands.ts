import { Command, InvalidArgumentError, Option } from 'commander';
import { SET_NAME } from '../../core/kube/names.js';
import type { ManifestRange } from '../../core/runs/spec.js';
import type { ClusterFlags } from '../common/chosen.js';
import { clusterCommand, matching, outputOption } from '../common/options.js';
import type { RunAdmin } from './run-admin.js';
import { stopSignal } from '../common/signals.js';

const STATES = ['Active', 'Available', 'Working', 'Done', 'Split', 'Parked'];
const runName = matching(SET_NAME, 'a ShardRun name');

function state(text: string): string {
  const found = STATES.find((each) => each.toLowerCase() === text.toLowerCase());
  if (found) return found;
  throw new InvalidArgumentError(`Expected one of ${STATES.join(', ')}.`);
}

async function administer(
  name: string | undefined,
  flags: ClusterFlags,
  use: (admin: RunAdmin) => Promise<void>,
): Promise<void> {
  await (await import('./run-admin.js')).RunAdmin.use(name, flags, use);
}

function reading(name: string, description: string): Command {
  return clusterCommand(name, description)
    .argument('[run]', "the ShardRun (default: the namespace's only one)", runName)
    .addOption(outputOption());
}

function changing(name: string, description: string): Command {
  return clusterCommand(name, description).argument('<run>', 'the ShardRun', runName);
}

export function runCommand(): Command {
  const commands = [
    reading('status', 'show how far a run has come')
      .option('-w, --watch', 'go on until it ends or stalls, and exit with 0 only if it is Done')
      .action((name: string | undefined, flags: ClusterFlags & { watch?: boolean }) =>
        administer(name, flags, (admin) => (flags.watch ? admin.watch(stopSignal()) : admin.status())),
      ),
    reading('ranges', "list a run's ranges, with their keys and cursors")
      .addOption(new Option('--state <state>', `only these: ${STATES.join(', ')}`).argParser(state))
      .action((name: string | undefined, flags: ClusterFlags & { state?: string }) =>
        administer(name, flags, (admin) => admin.ranges(flags.state)),
      ),
    changing('add', 'add a range to a run with openRanges')
      .option('--start <key>', "its first key, in the run's keyEncoding (default: unbounded)")
      .option('--end <key>', 'the first key past it (default: unbounded)')
      .option('--metadata <text>', 'any text, for the worker that claims it')
      .action((name: string, flags: ClusterFlags & Partial<ManifestRange>) => {
        const { start = '', end = '', metadata } = flags;
        return administer(name, flags, (admin) => admin.add({ start, end, metadata }));
      }),
    changing('seal', 'say that no more ranges will be added, so that the run can be Done').action(
      (name: string, flags: ClusterFlags) => administer(name, flags, (admin) => admin.seal()),
    ),
    changing('cancel', 'end a run as Cancelled').action((name: string, flags: ClusterFlags) =>
      administer(name, flags, (admin) => admin.stop('Cancelled')),
    ),
    changing('fail', 'end a run as Failed').action((name: string, flags: ClusterFlags) =>
      administer(name, flags, (admin) => admin.stop('Failed')),
    ),
    changing('unpark', 'make parked ranges Active again, from their cursors')
      .argument('[ids...]', 'the ranges')
      .option('--all', 'every parked range')
      .action((name: string, ids: string[], flags: ClusterFlags & { all?: boolean }, command: Command) => {
        const hasIds = ids.length > 0;
        if (hasIds === Boolean(flags.all)) command.error('error: give either the ids of ranges, or --all');
        return administer(name, flags, (admin) => admin.unpark(flags.all ? undefined : ids));
      }),
  ];
  return commands.reduce(
    (parent, command) => parent.addCommand(command),
    new Command('run').description('watch and steer ShardRuns'),
  );
}
