// What is stored, and what pods send each other. All times are the database's, in Unix milliseconds.
import { createHash } from 'node:crypto';

/** In the row of each queue and each partition. The rows under a partition have its format. */
export const FORMAT = 1;
export const MAX_MESSAGE_BYTES = 1024 * 1024;
export const MAX_VISIBILITY_SECONDS = 43_200;
/** How far ahead a task or its retry can be due. */
export const MAX_AHEAD_SECONDS = 366 * 86_400;
/** It holds a queue's schedules, and their tasks. */
export const SCHEDULE_PARTITION = 0;
/** What a worker needs to know of a task travels as message attributes, which every release passes on. */
export const TASK_ATTRIBUTES = {
  name: 'shardset.task.name',
  timeLimitSeconds: 'shardset.task.timeLimitSeconds',
  schedule: 'shardset.task.schedule',
  scheduledFor: 'shardset.task.scheduledFor',
} as const;

/** A queue's attributes, under their names in the API. */
export interface Settings {
  DelaySeconds: number;
  MaximumMessageSize: number;
  MessageRetentionPeriod: number;
  ReceiveMessageWaitTimeSeconds: number;
  VisibilityTimeout: number;
  FifoQueue: boolean;
  ContentBasedDeduplication: boolean;
  DeduplicationScope: 'queue' | 'messageGroup';
  FifoThroughputLimit: 'perQueue' | 'perMessageGroupId';
  RedrivePolicy: { deadLetterTargetArn: string; maxReceiveCount: number } | null;
  Partitions: number;
  MaxDepth: number;
  AgeingSeconds: number;
  RetryBaseSeconds: number;
  RetryMaxSeconds: number;
  ResultRetentionSeconds: number;
}

/** The catalog has the original, and each partition a copy. */
export interface Queue {
  format: number;
  /** New each time a name is used again. */
  id: string;
  name: string;
  /** Rises with each change, so that a copy which comes late is ignored. */
  version: number;
  settings: Settings;
  createdAt: number;
  modifiedAt: number;
  /** `by` is the id of the request, which tells its repeat from another. */
  purged?: { at: number; by: string };
  deleted?: { at: number; by: string };
}

export interface AttributeValue {
  DataType: string;
  StringValue?: string;
  BinaryValue?: string;
}

/** The part of a message that an owner need not keep in memory. */
export interface Content {
  body: string;
  attributes?: Record<string, AttributeValue>;
  trace?: string;
}

export interface TaskFields {
  priority: number;
  key?: string;
  error?: string;
  /** A hash of the request's body and options. */
  fingerprint?: string;
  /** Its first sequence. It tells this task from a later one with the same id, in any queue. */
  serial?: number;
  /** When a worker first had no handler for it. */
  unhandledAt?: number;
}

export interface Message {
  id: string;
  /** Rises within a partition. */
  sequence: number;
  bytes: number;
  sentAt: number;
  /** Its age counts from here: when it was sent, or for a task when it was first due. */
  since: number;
  visibleAt: number;
  receives: number;
  firstReceivedAt?: number;
  /** The latest delivery. Only its secret can delete the message or change its visibility. */
  receipt?: { secret: string; at: number };
  group?: string;
  deduplicationId?: string;
  /** The name of the queue from which it came as a dead letter. */
  source?: string;
  task?: TaskFields;
  /** It is on its way to another queue, and is not delivered. `id` makes that safe to repeat. */
  move?: { kind: 'dead' | 'redrive'; to: string; id: string };
}

export interface Draft extends Pick<Message, 'id' | 'bytes' | 'group' | 'deduplicationId' | 'task'> {
  content: Content;
  delaySeconds?: number;
  runAt?: number;
  /** If it is coalesced, its content takes the place of the waiting task's. */
  replaces?: boolean;
}

export interface Delivery {
  message: Message;
  content: Content;
}

export interface Receipt {
  id: string;
  secret: string;
}

/** With the partition that it is in, or is meant for. */
export type Placed<T> = T & { partition: number };

export function withTaskAttributes(
  { content, bytes }: Pick<Draft, 'content' | 'bytes'>,
  values: { [Field in keyof typeof TASK_ATTRIBUTES]?: string | number },
): Pick<Draft, 'content' | 'bytes'> {
  for (const [field, value] of Object.entries<string | number | undefined>(values)) {
    if (value === undefined) continue;
    const name = TASK_ATTRIBUTES[field as keyof typeof values];
    const [DataType, StringValue] = [typeof value === 'number' ? 'Number' : 'String', `${value}`];
    content = { ...content, attributes: { ...content.attributes, [name]: { DataType, StringValue } } };
    bytes += Buffer.byteLength(name + DataType + StringValue);
  }
  return { content, bytes };
}

export function hashOf(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}

export function partitionFor({ settings: { Partitions } }: Queue, text: string): number {
  return Partitions === 1 ? 0 : parseInt(hashOf(text).slice(0, 8), 16) % Partitions;
}

/** A task's id begins with its partition, so that its status can be found. */
export function taskId(partition: number, uuid: string): string {
  return partition.toString(16).padStart(2, '0') + uuid.slice(2);
}

export function partitionOfTask({ settings }: Queue, id: string): number {
  return parseInt(id.slice(0, 2), 16) % settings.Partitions;
}

export function partitionsOf({ settings }: Queue): number[] {
  return Array.from({ length: settings.Partitions }, (_, index) => index);
}

const ARN = /^arn:aws[\w-]*:sqs:[\w-]+:\d{12}:([\w.-]{1,80})$/;

export function arnOf(name: string): string {
  return `arn:aws:sqs:us-east-1:000000000000:${name}`;
}

/** There is one account and one region, so only the name counts. */
export function nameInArn(arn: string): string | undefined {
  return ARN.exec(arn)?.[1];
}
