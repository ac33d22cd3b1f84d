// A message moves between queues in three commits: it is marked here, adopted there, and deleted here.
import { randomUUID } from 'node:crypto';
import { isNamed, noSuchQueue } from '../errors.js';
import {
  MAX_MESSAGE_BYTES,
  nameInArn,
  partitionFor,
  partitionOfTask,
  type Message,
  type Queue,
} from '../model.js';
import type { Owners } from '../owners.js';
import type { Partition } from './partition.js';

const MAX_BATCH = 100;

export interface RedriveStep {
  marked: number;
  /** Those marked so far that have yet to arrive. */
  moving: number;
  fault?: string;
}

/** Marks up to `most` visible messages, for `to` or else for the queues that they came from. */
export function redrive(partition: Partition, most: number, to?: string | null): RedriveStep {
  const { messages } = partition;
  let marked = 0;
  for (const message of most > 0 && !partition.redriveFault ? messages.order.next(most) : []) {
    const destination = to ?? message.source;
    if (destination === undefined) partition.redriveFault = 'CouldNotDetermineMessageSource';
    // After a fault the rest stay too, or a FIFO group would leave out of order.
    if (destination === undefined || partition.redriveFault) {
      messages.index(message);
      continue;
    }
    Object.assign(message, {
      move: { kind: 'redrive', to: destination, id: randomUUID() },
      receipt: undefined,
    });
    messages.save(message);
    marked++;
  }
  const fault = partition.redriveFault;
  partition.redriveFault = undefined;
  return {
    marked,
    moving: [...messages.moving].filter(({ move }) => move?.kind === 'redrive').length,
    fault,
  };
}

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

/** A redriven message stays where it is. A dead letter waits for its queue, for as long as the policy names one. */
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
export async function moveBatch(partition: Partition, owners: Owners): Promise<boolean> {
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
