import { printable } from '../../ui/rules/text.js';
import { isSameJson } from '../../core/data/json.js';
import { refKey } from '../../core/kube/names.js';
import { keptShards, type Assignments } from '../../core/resource/assignments.js';
import { withOrder, type Order } from './rules/spec-edits.js';
import { parseSpec } from '../../core/resource/spec.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { hasStatus } from '../../kube/transport.js';
import { retry } from '../../runtime/retry.js';
import { ChosenSet, type SetFlags } from '../common/chosen-set.js';

const MAX_TRIES = 40;

export interface WaitFlags extends SetFlags {
  wait?: boolean;
  timeout?: number;
}

export function checkOrder(set: ChosenSet, order: Order): void {
  if (order.kind === 'drain' || order.kind === 'move') set.checkPod(order.pod);
  if (order.kind === 'move') set.checkShard(order.shard);
}

/** A list is replaced whole, so the write is conditional: two administrators must not undo each other. */
async function storeOnce({ client, ref }: ChosenSet, order: Order): Promise<boolean> {
  const object = await client.get(SHARD_SETS, ref);
  if (!object) throw new Error(`ShardSet ${refKey(ref)} was deleted`);
  const { drain = [], moves = [] } = parseSpec(object.spec).maintenance ?? {};
  const next = withOrder({ drain, moves }, order);
  if (isSameJson(next, { drain, moves })) return false;
  const lists = {
    drain: next.drain.length > 0 ? next.drain : null,
    moves: next.moves.length > 0 ? next.moves : null,
  };
  await client.patch(SHARD_SETS, ref, {
    metadata: { resourceVersion: object.metadata.resourceVersion },
    spec: { maintenance: lists.drain || lists.moves ? lists : null },
  });
  return true;
}

/** Returns whether the order changed the spec. */
async function store(set: ChosenSet, order: Order): Promise<boolean> {
  const isChange = await retry(() => storeOnce(set, order), {
    maxDelayMs: 500,
    signal: undefined,
    onFailure(error, failures) {
      if (!hasStatus(error, 409) || failures === MAX_TRIES) throw error;
    },
  });
  return isChange === true;
}

function isCarriedOut({ members }: Assignments, order: Order & { pod: string }): boolean {
  const rows = members.filter(({ pod }) => pod === order.pod);
  if (order.kind === 'move') return rows.some((row) => keptShards(row).includes(order.shard));
  return rows.every(({ grants }) => grants.size === 0);
}

async function awaitOrder(chosen: ChosenSet, order: Order & { pod: string }, seconds: number): Promise<void> {
  const set = chosen.follow();
  const isDone = await set.changed.waitFor(
    () => Boolean(set.current && isCarriedOut(set.current, order)),
    seconds * 1000,
  );
  if (isDone) return;
  const faults = set.current?.status?.conditions.filter(({ status }) => status !== 'True') ?? [];
  const why = set.trouble ?? faults.map(({ reason, message }) => `${reason}: ${message}`).join(' ');
  throw new Error(printable(`the order is stored, and was not carried out within ${seconds} s. ${why}`));
}

function outcomeOf(order: Order, isChange: boolean, isDone: boolean): string {
  if (order.kind === 'move')
    return `Shard ${order.shard} ${isDone ? 'is on' : 'will move to'} ${order.pod}, and stays there until shardset unmove ${order.shard}.`;
  if (order.kind === 'unmove')
    return `Shard ${order.shard} ${isChange ? 'is free to move again' : 'had no manual move'}.`;
  if (order.kind === 'undrain')
    return `${order.pod} ${isChange ? 'can receive shards again' : 'was not drained'}.`;
  return `${order.pod} ${isDone ? 'has no shards' : 'is draining'}, and gets none until shardset undrain ${order.pod}.`;
}

export function give(order: Order, flags: WaitFlags): Promise<void> {
  return ChosenSet.use(flags, async (set) => {
    checkOrder(set, order);
    const isChange = await store(set, order);
    if (flags.wait && 'pod' in order) await awaitOrder(set, order, flags.timeout ?? 0);
    process.stdout.write(`${outcomeOf(order, isChange, flags.wait === true)}\n`);
  });
}

export function setPaused(paused: boolean, flags: SetFlags): Promise<void> {
  return ChosenSet.use(flags, async ({ client, ref }) => {
    await client.patch(SHARD_SETS, ref, { spec: { rebalance: { paused } } });
    process.stdout.write(`Balancing of ${refKey(ref)} ${paused ? 'is paused' : 'goes on'}.\n`);
  });
}
