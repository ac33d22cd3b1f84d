import { InvalidArgumentError, type Command } from 'commander';
import type { Order } from './rules/spec-edits.js';
import type { SetFlags } from '../common/chosen-set.js';
import type { WaitFlags } from './orders.js';
import {
  folder,
  integer,
  podName,
  printingCommand,
  setCommand,
  shardId,
  type Parser,
} from '../common/options.js';
import type { PlanFlags } from './plan.js';

async function give(order: Order, flags: WaitFlags): Promise<void> {
  await (await import('./orders.js')).give(order, flags);
}

async function setPaused(paused: boolean, flags: SetFlags): Promise<void> {
  await (await import('./orders.js')).setPaused(paused, flags);
}

function waiting(name: string, description: string): Command {
  return setCommand(name, description)
    .option('--no-wait', 'return once the order is stored')
    .option('--timeout <seconds>', 'how long to wait', integer(1, 86_400), 300);
}

function repeated<T>(parse: Parser<T>): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

function podOrders(kind: 'drain' | 'undrain'): (text: string, earlier?: Order[]) => Order[] {
  return repeated((text): Order => ({ kind, pod: podName(text) }));
}

function moveOrder(text: string): Order {
  const [shard = '', pod, ...rest] = text.split('=');
  if (pod === undefined || rest.length > 0) throw new InvalidArgumentError('Expected SHARD=POD.');
  return { kind: 'move', shard: shardId(shard), pod: podName(pod) };
}

export function maintenanceCommands(): Command[] {
  return [
    waiting('drain', "move a pod's shards to the others, and give it none until undrain")
      .argument('<pod>', 'its name', podName)
      .action((pod: string, flags: WaitFlags) => give({ kind: 'drain', pod }, flags)),
    setCommand('undrain', 'let a drained pod receive shards again')
      .argument('<pod>', 'its name', podName)
      .action((pod: string, flags: SetFlags) => give({ kind: 'undrain', pod }, flags)),
    waiting('move', 'move a shard to a pod, and keep it there until unmove')
      .argument('<shard>', 'its id', shardId)
      .argument('<pod>', "the pod's name", podName)
      .action((shard: number, pod: string, flags: WaitFlags) => give({ kind: 'move', shard, pod }, flags)),
    setCommand('unmove', 'leave a shard to the pins and the strategy again')
      .argument('<shard>', 'its id', shardId)
      .action((shard: number, flags: SetFlags) => give({ kind: 'unmove', shard }, flags)),
    setCommand('pause', 'stop balancing; failover, drains and manual moves go on').action((flags: SetFlags) =>
      setPaused(true, flags),
    ),
    setCommand('resume', 'start balancing again').action((flags: SetFlags) => setPaused(false, flags)),
    printingCommand('plan', 'show what would move, as things are or after a change, and change nothing')
      .option('-f, --file <file>', 'as if this ShardSet were applied')
      .option('--drain <pod>', 'as if this pod were drained', podOrders('drain'))
      .option('--undrain <pod>', 'as if it no longer were', podOrders('undrain'))
      .option('--move <shard=pod>', 'as if this shard were moved', repeated(moveOrder))
      .option('--without <pod>', 'as if this pod were deleted', repeated(podName))
      .option('--add <count>', 'as if there were this many more pods', integer(1, 2000))
      .option('--strategy-dir <dir>', "a copy of the operator's, for a set whose strategy is Custom", folder)
      .action(async (flags: PlanFlags) => (await import('./plan.js')).showPlan(flags)),
  ];
}
