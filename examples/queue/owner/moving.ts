// A message moves between queues in three commits: it is marked here, adopted there, and deleted here.
import { isNamed, noSuchQueue } from '../errors.js';
import {
  MAX_MESSAGE_BYTES,
  nameInArn,
  partitionFor,
  partitionOfTask,
  partitionsOf,
  type Message,
  type Queue,
} from '../model.js';
import type { OwnerCalls } from './calls.js';
import type { Catalog, CatalogRow, Redrive } from './catalog.js';
import type { Partition } from './partition.js';

const MAX_BATCH = 100;
/** How many messages one step marks in a redrive that has no rate. */
const UNLIMITED_STEP = 500;

function nextBatch({ messages }: Partition): Message[] {
  const batch: Message[] = [];
  let bytes = 0;
  for (const message of messages.moving) {
    const isAlike = message.move?.to === (batch[0] ?? message).move?.to;
    if (!isAlike || batch.length === MAX_BATCH || bytes >= MAX_MESSAGE_BYTES) break;
    batch.push(message);
    bytes += message.bytes;
  }
  return batch;
}

function partitionIn(target: Queue, { id, group = '', task }: Message): number {
  if (target.settings.FifoQueue) return partitionFor(target, group);
  return task ? partitionOfTask(target, id) : partitionFor(target, id);
}

/**
 * For a message whose target queue is gone. A redriven one stays where it is. A dead letter goes to whichever queue the
 * RedrivePolicy now names, and waits for it to exist.
 */
function reconsider(partition: Partition, message: Message): void {
  const { move } = message;
  if (!move || partition.messages.get(message.id) !== message) return;
  const to = nameInArn(partition.settings.RedrivePolicy?.deadLetterTargetArn ?? '');
  if (move.kind === 'redrive') partition.redriveFault = 'AWS.SimpleQueueService.NonExistentQueue';
  if (move.kind === 'dead' && move.to === to) return;
  message.move = move.kind === 'dead' && to !== undefined ? { ...move, to } : undefined;
  message.visibleAt = partition.shard.now();
  partition.messages.save(message);
}

/** Resolves to whether the whole of a batch has left. */
export async function moveBatch(partition: Partition, owners: OwnerCalls): Promise<boolean> {
  const { messages, shard, queue } = partition;
  const batch = nextBatch(partition);
  // The marks must be durable before anyone adopts the messages.
  const [deliveries] = await Promise.all([messages.withContents(batch), shard.commit()]);
  let moved = 0;
  try {
    const target = await owners.catalog('find', batch[0]?.move?.to ?? '');
    if (target.settings.FifoQueue !== queue.settings.FifoQueue) throw noSuchQueue();
    for (const index of new Set(batch.map((message) => partitionIn(target, message)))) {
      const part = deliveries.filter(({ message }) => partitionIn(target, message) === index);
      const adopted = part.slice(0, await owners.partition(target, index, 'adopt', queue.name, part));
      if (shard.signal.aborted) return false;
      for (const { message: copy } of adopted) {
        const message = messages.get(copy.id);
        if (message?.move && message.move.id === copy.move?.id) messages.delete(message);
      }
      moved += adopted.length;
    }
  } catch (error) {
    if (!isNamed(error, 'QueueDoesNotExist')) throw error;
    for (const message of batch) reconsider(partition, message);
  }
  return moved === batch.length;
}

/**
 * Resolves to how long to pause. A redrive moves no more than the queue had at its start, so messages
 * that fail again cannot keep it going.
 */
export async function stepRedrive(
  catalog: Catalog,
  row: CatalogRow,
  redrive: Redrive,
  owners: OwnerCalls,
): Promise<number> {
  let [marked, moving] = [0, 0];
  for (const index of partitionsOf(row.queue)) {
    if (redrive.status !== 'RUNNING') return 0;
    const allowed = Math.min(redrive.toMove - redrive.moved, (redrive.perSecond ?? UNLIMITED_STEP) - marked);
    const step = await owners.partition(row.queue, index, 'redrive', allowed, redrive.to);
    marked += step.marked;
    moving += step.moving;
    redrive.moved += step.marked;
    if (step.fault) Object.assign(redrive, { status: 'FAILED', fault: step.fault });
  }
  if (marked + moving === 0 && redrive.status === 'RUNNING') redrive.status = 'COMPLETED';
  catalog.save(row);
  return redrive.perSecond && marked > 0 ? (1000 * marked) / redrive.perSecond : 50;
}
