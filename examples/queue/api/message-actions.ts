import { randomUUID } from 'node:crypto';
import { invalidValue, SqsError } from '../errors.js';
import {
  arnOf,
  MAX_MESSAGE_BYTES,
  MAX_VISIBILITY_SECONDS,
  partitionFor,
  type Delivery,
  type Draft,
  type Placed,
  type Receipt,
} from '../model.js';
import type { Accepted } from '../owner/sending.js';
import { batch, onQueue, single, type Action, type EntryAction } from './action.js';
import { md5Of, md5OfAttributes, readContent, selectAttributes, withTraceHeader } from './content.js';
import { checkFifoBatch } from './fifo-batch.js';
import { readToken, type Input } from './input.js';
import type { QueueGate } from './queue-gate.js';
import { receiptOf } from './receiver.js';

/** As SQS spells it. */
const WRONG_QUEUE_TYPE = 'The request include parameter that is not valid for this queue type.';

export function checkBatchSize(drafts: Draft[]): void {
  const bytes = drafts.reduce((sum, draft) => sum + draft.bytes, 0);
  if (bytes > MAX_MESSAGE_BYTES)
    throw new SqsError(
      'BatchRequestTooLong',
      `Batch requests cannot be longer than ${MAX_MESSAGE_BYTES} bytes. You have sent ${bytes} bytes.`,
    );
}

/** `traceMd5` covers only a trace header that was given as an attribute, since SDKs compare it with their own. */
const sending: EntryAction<Draft & { traceMd5?: string }, Accepted> = {
  read(input, { queue }, { traceHeader }) {
    const [group, deduplicationId] = [
      readToken(input, 'MessageGroupId'),
      readToken(input, 'MessageDeduplicationId'),
    ];
    const delaySeconds = input.whole('DelaySeconds', 0, 900, 'DelaySeconds must be >= 0 and <= 900.');
    const isFifo = queue.settings.FifoQueue;
    if (isFifo && group === undefined) input.lacks('MessageGroupId');
    if (isFifo && delaySeconds) throw invalidValue('DelaySeconds', delaySeconds, WRONG_QUEUE_TYPE);
    if (!isFifo && deduplicationId !== undefined)
      throw invalidValue('MessageDeduplicationId', deduplicationId, WRONG_QUEUE_TYPE);
    const { content, bytes } = readContent(input);
    return {
      id: randomUUID(),
      content: withTraceHeader(content, traceHeader),
      bytes,
      traceMd5:
        content.trace &&
        md5OfAttributes({ AWSTraceHeader: { DataType: 'String', StringValue: content.trace } }),
      group,
      deduplicationId,
      delaySeconds: isFifo ? undefined : delaySeconds,
    };
  },
  checkBatch: checkBatchSize,
  async checkEntries(entries, { queue }, { directory }) {
    if (queue.settings.FifoQueue) await checkFifoBatch(entries, queue, directory);
  },
  run(drafts, gate) {
    if (!gate.queue.settings.FifoQueue) return gate.sendAnywhere(drafts);
    const placed = drafts.map((draft) => ({
      ...draft,
      partition: partitionFor(gate.queue, draft.group ?? ''),
    }));
    return gate.scatter<Draft, Accepted>(placed, (partition, part) =>
      gate.owners.partition(gate.queue, partition, 'send', part),
    );
  },
  describe: ({ id, sequence }, { content: { body, attributes }, traceMd5 }, { queue }) => ({
    MessageId: id,
    MD5OfMessageBody: md5Of(body),
    MD5OfMessageAttributes: md5OfAttributes(attributes),
    MD5OfMessageSystemAttributes: traceMd5,
    SequenceNumber: queue.settings.FifoQueue ? `${sequence}` : undefined,
  }),
};

export function readReceipt(input: Input, gate: QueueGate): Placed<Receipt> {
  return gate.receiptIn(input.text('ReceiptHandle'));
}

const deleting: EntryAction<Placed<Receipt>, object> = {
  read: readReceipt,
  run: (entries, gate) =>
    gate.scatter(entries, (partition, part) => gate.owners.partition(gate.queue, partition, 'remove', part)),
};

const changing: EntryAction<Placed<Receipt & { seconds: number }>, object> = {
  read: (input, gate) => ({
    ...readReceipt(input, gate),
    seconds: input.whole('VisibilityTimeout', 0, MAX_VISIBILITY_SECONDS) ?? input.lacks('VisibilityTimeout'),
  }),
  run: (entries, gate) =>
    gate.scatter(entries, (partition, part) =>
      gate.owners.partition(gate.queue, partition, 'changeVisibility', part),
    ),
};

function systemAttributes(
  { message, content }: Delivery,
  isFifo: boolean,
  wanted: string[],
): object | undefined {
  if (wanted.length === 0) return undefined;
  const all = {
    SenderId: '000000000000',
    SentTimestamp: message.sentAt,
    ApproximateReceiveCount: message.receives,
    ApproximateFirstReceiveTimestamp: message.firstReceivedAt,
    MessageGroupId: message.group,
    MessageDeduplicationId: message.deduplicationId,
    SequenceNumber: isFifo ? message.sequence : undefined,
    AWSTraceHeader: content.trace,
    DeadLetterQueueSourceArn: message.source && arnOf(message.source),
  };
  const chosen = Object.entries(all).filter(
    ([name, value]) => value !== undefined && (wanted.includes('All') || wanted.includes(name)),
  );
  return chosen.length > 0
    ? Object.fromEntries(chosen.map(([name, value]) => [name, `${value}`]))
    : undefined;
}

const ReceiveMessage = onQueue(async (gate, { input, gone }) => {
  const { settings } = gate.queue;
  const system = [...input.texts('AttributeNames'), ...input.texts('MessageSystemAttributeNames')];
  if (settings.FifoQueue) readToken(input, 'ReceiveRequestAttemptId');
  const own = input.texts('MessageAttributeNames');
  const deliveries = await gate.receiver.receive({
    most: input.whole('MaxNumberOfMessages', 1, 10, 'Must be between 1 and 10, if provided.') ?? 1,
    visibilitySeconds: input.whole('VisibilityTimeout', 0, MAX_VISIBILITY_SECONDS),
    waitMs:
      (input.whole('WaitTimeSeconds', 0, 20, 'Must be >= 0 and <= 20, if provided.') ??
        settings.ReceiveMessageWaitTimeSeconds) * 1000,
    gone,
  });
  const Messages = deliveries.map((delivery) => {
    const attributes = selectAttributes(delivery.content, own);
    return {
      MessageId: delivery.message.id,
      ReceiptHandle: gate.handleOf(delivery.partition, receiptOf(delivery)),
      Body: delivery.content.body,
      MD5OfBody: md5Of(delivery.content.body),
      Attributes: systemAttributes(delivery, settings.FifoQueue, system),
      MessageAttributes: attributes,
      MD5OfMessageAttributes: md5OfAttributes(attributes),
    };
  });
  return Messages.length > 0 ? { Messages } : {};
});

export const MESSAGE_ACTIONS: Record<string, Action> = {
  SendMessage: single(sending),
  SendMessageBatch: batch(sending, 'SendMessageBatchRequestEntry'),
  ReceiveMessage,
  DeleteMessage: single(deleting),
  DeleteMessageBatch: batch(deleting, 'DeleteMessageBatchRequestEntry'),
  ChangeMessageVisibility: single(changing),
  ChangeMessageVisibilityBatch: batch(changing, 'ChangeMessageVisibilityBatchRequestEntry'),
};
