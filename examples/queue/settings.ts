// Queue attributes, between their text in the API and their values.
import { invalid, SqsError } from './errors.js';
import { MAX_MESSAGE_BYTES, MAX_VISIBILITY_SECONDS, nameInArn, type Draft, type Settings } from './model.js';

export interface RedriveAllowPolicy {
  redrivePermission: 'allowAll' | 'denyAll' | 'byQueue';
  sourceQueueArns?: string[];
}

/** With what only the catalog reads. The rows of older releases lack that. */
export interface CatalogSettings extends Settings {
  RedriveAllowPolicy?: RedriveAllowPolicy | null;
}

const MAX_ALLOWED_SOURCES = 10;

interface Attribute<T> {
  fallback: T;
  expected: string;
  /** Returns `undefined` for bad text, or throws where SQS has another code than InvalidAttributeValue. */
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

function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    const isObject = typeof value === 'object' && value !== null && !Array.isArray(value);
    return isObject ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

const isQueueArn = (value: unknown): value is string =>
  typeof value === 'string' && nameInArn(value) !== undefined;

const REDRIVE_POLICY = 'JSON with a deadLetterTargetArn, and a maxReceiveCount from 1 to 1000';

function parseRedrivePolicy(text: string): Settings['RedrivePolicy'] {
  if (text === '') return null;
  const { deadLetterTargetArn, maxReceiveCount: count = 10 } = parseObject(text) ?? {};
  const maxReceiveCount = whole(10, 1, 1000).parse(typeof count === 'string' ? count : JSON.stringify(count));
  if (isQueueArn(deadLetterTargetArn) && maxReceiveCount) return { deadLetterTargetArn, maxReceiveCount };
  throw invalid(`Invalid value for the parameter RedrivePolicy: expected ${REDRIVE_POLICY}.`);
}

function parseRedriveAllowPolicy(text: string): RedriveAllowPolicy | null | undefined {
  if (text === '') return null;
  const { redrivePermission: given, sourceQueueArns } = parseObject(text) ?? {};
  const redrivePermission = (['allowAll', 'denyAll', 'byQueue'] as const).find((each) => each === given);
  const arns = sourceQueueArns ?? [];
  if (!redrivePermission || !Array.isArray(arns)) return undefined;
  if (redrivePermission !== 'byQueue' && arns.length === 0) return { redrivePermission };
  if (
    redrivePermission === 'byQueue' &&
    arns.length > 0 &&
    arns.length <= MAX_ALLOWED_SOURCES &&
    arns.every(isQueueArn)
  )
    return { redrivePermission, sourceQueueArns: arns };
  throw invalid(
    `RedriveAllowPolicy is invalid: byQueue, and no other permission, takes 1 to ${MAX_ALLOWED_SOURCES} sourceQueueArns.`,
  );
}

/** Whether a policy has any statement. */
function parsePolicy(text: string): boolean | undefined {
  const policy = parseObject(text);
  return policy && [policy.Statement ?? []].flat().length > 0;
}

const ATTRIBUTES: { [Name in keyof CatalogSettings]-?: Attribute<Required<CatalogSettings>[Name]> } = {
  DelaySeconds: whole(0, 0, 900),
  MaximumMessageSize: whole(MAX_MESSAGE_BYTES, 1024, MAX_MESSAGE_BYTES),
  MessageRetentionPeriod: whole(345_600, 60, 1_209_600),
  ReceiveMessageWaitTimeSeconds: whole(0, 0, 20),
  VisibilityTimeout: whole(30, 0, MAX_VISIBILITY_SECONDS),
  FifoQueue: choice(false, true),
  ContentBasedDeduplication: choice(false, true),
  DeduplicationScope: choice('queue', 'messageGroup'),
  FifoThroughputLimit: choice('perQueue', 'perMessageGroupId'),
  RedrivePolicy: { fallback: null, parse: parseRedrivePolicy, expected: REDRIVE_POLICY },
  RedriveAllowPolicy: {
    fallback: null,
    parse: parseRedriveAllowPolicy,
    expected: 'JSON with a redrivePermission of allowAll, denyAll or byQueue',
  },
  Partitions: whole(1, 1, 64),
  MaxDepth: whole(500_000, 1, 100_000_000),
  AgeingSeconds: whole(60, 0, 86_400),
  RetryBaseSeconds: whole(1, 0, 86_400),
  RetryMaxSeconds: whole(900, 0, 86_400),
  ResultRetentionSeconds: whole(86_400, 1, 1_209_600),
};
const NAMES = Object.keys(ATTRIBUTES) as (keyof CatalogSettings)[];
const FIFO_ONLY = ['ContentBasedDeduplication', 'DeduplicationScope', 'FifoThroughputLimit'] as const;
const KEY_REUSE = whole(300, 60, 86_400);
/**
 * The features that are absent here. `parse` tells whether a value turns one on: to accept that would promise
 * protection that is not there. Other values are checked and dropped.
 */
const ABSENT: Record<string, Omit<Attribute<boolean>, 'fallback'>> = {
  Policy: { parse: parsePolicy, expected: 'a JSON object' },
  KmsMasterKeyId: { parse: () => true, expected: 'the id of a key' },
  // SQS too ignores it, and does not return it, while there is no key.
  KmsDataKeyReusePeriodSeconds: {
    parse: (text) => (KEY_REUSE.parse(text) === undefined ? undefined : false),
    expected: KEY_REUSE.expected,
  },
  SqsManagedSseEnabled: choice(false, true),
};

export function isAttributeName(name: string): boolean {
  return Object.hasOwn(ATTRIBUTES, name) || Object.hasOwn(ABSENT, name);
}

export function defaultSettings(): CatalogSettings {
  return Object.fromEntries(NAMES.map((name) => [name, ATTRIBUTES[name].fallback])) as unknown as Settings;
}

function parseValue(name: string, attribute: Omit<Attribute<unknown>, 'fallback'>, text: string): unknown {
  const value = attribute.parse(text);
  if (value !== undefined) return value;
  throw new SqsError(
    'InvalidAttributeValue',
    `Invalid value for the parameter ${name}: expected ${attribute.expected}.`,
  );
}

export function parseSettings(texts: [string, string][]): Partial<CatalogSettings> {
  const entries = texts.flatMap(([name, text]) => {
    if (!isAttributeName(name)) throw new SqsError('InvalidAttributeName', `Unknown Attribute ${name}.`);
    const absent = ABSENT[name];
    if (!absent) return [[name, parseValue(name, ATTRIBUTES[name as keyof CatalogSettings], text)]];
    if (text === '' || !parseValue(name, absent, text)) return [];
    throw new SqsError(
      'UnsupportedOperation',
      `The attribute ${name} turns on a feature that is not supported.`,
    );
  });
  return Object.fromEntries(entries) as Partial<CatalogSettings>;
}

/** Whether a queue with these settings may be the dead-letter queue of `source`. */
export function allowsSource({ RedriveAllowPolicy: policy }: CatalogSettings, source: string): boolean {
  if (!policy || policy.redrivePermission === 'allowAll') return true;
  return (policy.sourceQueueArns ?? []).some((arn) => nameInArn(arn) === source);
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

/** Throws unless a queue with these settings takes the message. */
export function checkAcceptable(settings: Settings, { bytes, task }: Pick<Draft, 'bytes' | 'task'>): void {
  if (bytes > settings.MaximumMessageSize)
    throw invalid(
      `One or more parameters are invalid. Reason: Message must be shorter than ${settings.MaximumMessageSize} bytes.`,
    );
  if (task && !settings.RedrivePolicy) throw invalid('A queue needs a RedrivePolicy to take tasks.');
}

export function settingTexts(stored: Settings): [string, string][] {
  const settings: CatalogSettings = { ...defaultSettings(), ...stored };
  const hidden: readonly string[] = settings.FifoQueue ? [] : [...FIFO_ONLY, 'FifoQueue'];
  return NAMES.filter((name) => settings[name] !== null && !hidden.includes(name)).map((name) => {
    const value = settings[name];
    return [name, typeof value === 'string' ? value : JSON.stringify(value)];
  });
}
