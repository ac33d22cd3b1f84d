// How messages are delivered, and what a receipt can do.
import { randomUUID } from 'node:crypto';
import { invalid, resultOf, SqsError, type Result } from '../errors.js';
import { MAX_VISIBILITY_SECONDS, nameInArn, type Delivery, type Message, type Receipt } from '../model.js';
import type { Partition } from './partition.js';

/** Bounds the work of one call that meets a long run of dead letters. */
const MAX_DEAD_PER_RECEIVE = 1000;

export function isExhausted({ settings: { RedrivePolicy } }: Partition, { receives }: Message): boolean {
  return RedrivePolicy !== null && receives >= RedrivePolicy.maxReceiveCount;
}

/** The queue must have a RedrivePolicy. */
export function deadLetter(partition: Partition, message: Message): void {
  const to = nameInArn(partition.settings.RedrivePolicy?.deadLetterTargetArn ?? '') ?? '';
  partition.recordOutcome(message, 'dead');
  Object.assign(message, { move: { kind: 'dead', to, id: randomUUID() }, receipt: undefined });
  partition.messages.save(message);
  partition.count('deadLettered');
}

export function receive(
  partition: Partition,
  most: number,
  visibilitySeconds?: number | null,
): Promise<Delivery[]> {
  const { messages, shard, settings } = partition;
  const now = shard.now();
  let taken: Message[] = [];
  for (
    let dead = 0;
    taken.length === 0 && messages.order.size > 0 && dead < MAX_DEAD_PER_RECEIVE;
    dead += most
  ) {
    const next = messages.order.next(most);
    taken = next.filter((message) => !isExhausted(partition, message));
    for (const message of next) if (!taken.includes(message)) deadLetter(partition, message);
  }
  // One secret for all, which tells later that they went to the same consumer.
  const secret = randomUUID();
  for (const message of taken) {
    partition.count('received');
    if (message.firstReceivedAt === undefined)
      partition.hooks.observer.started(partition.queue.name, Math.max(0, now - message.visibleAt) / 1000);
    message.receives++;
    message.firstReceivedAt ??= now;
    message.receipt = { secret, at: now };
    message.visibleAt = now + (visibilitySeconds ?? settings.VisibilityTimeout) * 1000;
    messages.save(message);
  }
  return messages.withContents(taken);
}

/** The fence: a receipt is worth nothing once the message has been delivered again. */
export function heldBy({ messages }: Partition, { id, secret }: Receipt): Message | undefined {
  const message = messages.get(id);
  return message?.receipt?.secret === secret ? message : undefined;
}

/** As in SQS, an old receipt succeeds and deletes nothing. */
export function remove(partition: Partition, receipts: Receipt[]): Result<object>[] {
  return receipts.map((receipt) => {
    const message = heldBy(partition, receipt);
    if (message) partition.finish(message, 'succeeded');
    return {};
  });
}

/** Whether an earlier message of its FIFO group has since been delivered without it. */
function hasLostGroup({ messages }: Partition, message: Message): boolean {
  return messages.order
    .predecessors(message)
    .some(({ receipt, move }) => !move && receipt?.secret !== message.receipt?.secret);
}

/** As in SQS, a receipt outlasts its timeout, until the message is delivered again or dead-lettered. */
export function changeVisibility(
  partition: Partition,
  changes: (Receipt & { seconds: number })[],
): Result<object>[] {
  const now = partition.shard.now();
  return changes.map((change) =>
    resultOf(() => {
      const message = heldBy(partition, change);
      if (!message?.receipt)
        throw new SqsError('MessageNotInflight', 'The message is not in flight under this receipt handle.');
      if (message.visibleAt <= now && change.seconds > 0 && hasLostGroup(partition, message))
        throw new SqsError('MessageNotInflight', "The message's group has gone to another consumer.");
      const visibleAt = now + change.seconds * 1000;
      if (visibleAt > message.receipt.at + MAX_VISIBILITY_SECONDS * 1000)
        throw invalid(
          `Total VisibilityTimeout for the message is beyond the limit of ${MAX_VISIBILITY_SECONDS} seconds.`,
        );
      message.visibleAt = visibleAt;
      partition.messages.save(message);
      return {};
    }),
  );
}

/** Undoes deliveries that reached no consumer. */
export function giveBack(partition: Partition, receipts: Receipt[]): void {
  for (const receipt of receipts) {
    const message = heldBy(partition, receipt);
    if (!message) continue;
    Object.assign(message, {
      receipt: undefined,
      receives: message.receives - 1,
      visibleAt: partition.shard.now(),
    });
    if (message.receives === 0) message.firstReceivedAt = undefined;
    partition.messages.save(message);
  }
}

export interface Depth {
  visible: number;
  inFlight: number;
  delayed: number;
  oldestSeconds: number;
}

export function depth({ messages, shard }: Partition): Depth {
  let delayed = 0;
  for (const { receipt } of messages.hidden.items()) if (!receipt) delayed++;
  const away = messages.hidden.size + messages.moving.size;
  const oldestSeconds = Math.max(0, Math.floor((shard.now() - messages.byAge.firstRank) / 1000));
  return { visible: messages.size - away, inFlight: away - delayed, delayed, oldestSeconds };
}
