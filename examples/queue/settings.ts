// Queue attributes, between their text in the API and their values.
import { invalid, SqsError } from './errors.js';
import { MAX_MESSAGE_BYTES, MAX_VISIBILITY_SECONDS, nameInArn, type Settings } from './model.js';

interface Attribute<T> {
  fallback: T;
  expected: string;
  /** Returns `undefined` for bad text. */
  parse(text: string): T | undefined;
}

function whole(fallback: number, least: number, most: number): Attribute<number> {
  const parse = (text: string): number | undefined =>
    /^\d+$/.test(text) && Number(text) >= least && Number(text) <= most ? Number(text) : undefined;
  return { fallback, parse, expected: `a whole number from ${least} to ${most}` };
}

function choice<T extends string | boolean>(fallback: T, other: T): Attribute<T> {
  const parse = (text: string): T | undefined =>
    [fallback, other].find((each) => `${each}`.toLowerCase() === text.toLowerCase());
  return { fallback, parse, expected: `${fallback} or ${other}` };
}

function parseRedrivePolicy(text: string): Settings['RedrivePolicy'] | undefined {
  if (text === '') return null;
  try {
    const { deadLetterTargetArn, maxReceiveCount: count = 10 } = JSON.parse(text) as {
      deadLetterTargetArn: string;
      maxReceiveCount?: number | string;
    };
    const maxReceiveCount = whole(10, 1, 1000).parse(`${count}`);
    const isValid =
      typeof deadLetterTargetArn === 'string' && nameInArn(deadLetterTargetArn) && maxReceiveCount;
    return isValid ? { deadLetterTargetArn, maxReceiveCount } : undefined;
  } catch {
    return undefined;
  }
}

const ATTRIBUTES: { [Name in keyof Settings]: Attribute<Settings[Name]> } = {
  DelaySeconds: whole(0, 0, 900),
  MaximumMessageSize: whole(MAX_MESSAGE_BYTES, 1024, MAX_MESSAGE_BYTES),
  MessageRetentionPeriod: whole(345_600, 60, 1_209_600),
  ReceiveMessageWaitTimeSeconds: whole(0, 0, 20),
  VisibilityTimeout: whole(30, 0, MAX_VISIBILITY_SECONDS),
  FifoQueue: choice(false, true),
  ContentBasedDeduplication: choice(false, true),
  DeduplicationScope: choice('queue', 'messageGroup'),
  FifoThroughputLimit: choice('perQueue', 'perMessageGroupId'),
  RedrivePolicy: {
    fallback: null,
    parse: parseRedrivePolicy,
    expected: 'JSON with a deadLetterTargetArn, and a maxReceiveCount from 1 to 1000',
  },
  Partitions: whole(1, 1, 64),
  MaxDepth: whole(500_000, 1, 100_000_000),
  AgeingSeconds: whole(60, 0, 86_400),
  RetryBaseSeconds: whole(1, 0, 86_400),
  RetryMaxSeconds: whole(900, 0, 86_400),
  ResultRetentionSeconds: whole(86_400, 1, 1_209_600),
};
const NAMES = Object.keys(ATTRIBUTES) as (keyof Settings)[];
const FIFO_ONLY = ['ContentBasedDeduplication', 'DeduplicationScope', 'FifoThroughputLimit'] as const;
/** To accept one would be to promise protection that is not there. */
const ABSENT = [
  'Policy',
  'RedriveAllowPolicy',
  'KmsMasterKeyId',
  'KmsDataKeyReusePeriodSeconds',
  'SqsManagedSseEnabled',
];

export function isAttributeName(name: string): boolean {
  return Object.hasOwn(ATTRIBUTES, name) || ABSENT.includes(name);
}

export function defaultSettings(): Settings {
  return Object.fromEntries(NAMES.map((name) => [name, ATTRIBUTES[name].fallback])) as unknown as Settings;
}

export function parseSettings(texts: [string, string][]): Partial<Settings> {
  const entries = texts.flatMap(([name, text]) => {
    if (ABSENT.includes(name) && (text === '' || text === 'false')) return [];
    if (ABSENT.includes(name))
      throw new SqsError('UnsupportedOperation', `The attribute ${name} is not supported.`);
    if (!isAttributeName(name)) throw new SqsError('InvalidAttributeName', `Unknown Attribute ${name}.`);
    const attribute = ATTRIBUTES[name as keyof Settings];
    const value = attribute.parse(text);
    if (value === undefined)
      throw new SqsError(
        'InvalidAttributeValue',
        `Invalid value for the parameter ${name}: expected ${attribute.expected}.`,
      );
    return [[name, value]];
  });
  return Object.fromEntries(entries) as Partial<Settings>;
}

export function checkSettings(name: string, settings: Settings, given: Partial<Settings>): void {
  const { FifoQueue, DeduplicationScope, Partitions, FifoThroughputLimit } = settings;
  if (FifoQueue !== name.endsWith('.fifo'))
    throw invalid('The name of a queue ends with .fifo just when FifoQueue is true.');
  const misplaced = FifoQueue ? undefined : FIFO_ONLY.find((key) => key in given);
  if (misplaced)
    throw new SqsError('InvalidAttributeName', `The attribute ${misplaced} is for FIFO queues only.`);
  // Groups are spread over the partitions, and no partition sees another's deduplication ids.
  if (FifoQueue && DeduplicationScope === 'queue' && (Partitions > 1 || FifoThroughputLimit !== 'perQueue'))
    throw new SqsError(
      'InvalidAttributeValue',
      'Several Partitions, and perMessageGroupId, need the DeduplicationScope messageGroup.',
    );
}

export function settingTexts(settings: Settings): [string, string][] {
  const hidden: readonly string[] = settings.FifoQueue ? [] : [...FIFO_ONLY, 'FifoQueue'];
  return NAMES.filter((name) => settings[name] !== null && !hidden.includes(name)).map((name) => {
    const value = settings[name];
    return [name, typeof value === 'string' ? value : JSON.stringify(value)];
  });
}
