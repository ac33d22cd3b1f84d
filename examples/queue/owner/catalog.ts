import { isDeepStrictEqual } from 'node:util';
import type { DurableShard } from 'shardset/client';
import { invalid, noSuchQueue, SqsError } from '../errors.js';
import { FORMAT, nameInArn, type Queue, type Settings } from '../model.js';
import { allowsSource, checkSettings, defaultSettings } from '../settings.js';
import { isLongerThan, OUTSIDE_XML } from '../text.js';

const MAX_QUEUES = 10_000;
const MAX_TAGS = 50;
/** As in SQS, between two purges, and between a deletion and the next use of the name. */
export const COOLDOWN_MS = 60_000;

export interface Redrive {
  handle: string;
  status: 'RUNNING' | 'COMPLETED' | 'CANCELLED' | 'FAILED';
  /** Absent to send each message back where it came from. */
  to?: string;
  perSecond?: number;
  toMove: number;
  moved: number;
  startedAt: number;
  fault?: string;
}

export interface CatalogRow {
  queue: Queue;
  /** The version that every partition is known to have. */
  spreadVersion: number;
  tags: [string, string][];
  /** Newest first. */
  redrives: Redrive[];
}

/** Every queue's definition. Messages flow without it, since partitions and pods keep copies. */
export class Catalog {
  constructor(
    readonly shard: DurableShard,
    readonly rows: Map<string, CatalogRow>,
    /** Called for a row that has work to do in the background. */
    private readonly onChange: (row: CatalogRow) => void,
  ) {}

  row(name: string): CatalogRow {
    const row = this.rows.get(name);
    if (!row || row.queue.deleted) throw noSuchQueue();
    return row;
  }

  save(row: CatalogRow): void {
    this.rows.set(row.queue.name, row);
    this.shard.put(`queue/${row.queue.name}`, row);
    this.onChange(row);
  }

  forget({ queue: { name } }: CatalogRow): void {
    this.rows.delete(name);
    this.shard.delete(`queue/${name}`);
  }

  names(matches: (queue: Queue) => boolean): string[] {
    const queues = [...this.rows.values()].map(({ queue }) => queue);
    return queues
      .filter((queue) => !queue.deleted && matches(queue))
      .map(({ name }) => name)
      .sort();
  }

  sourcesOf(name: string): string[] {
    return this.names(
      ({ settings }) => nameInArn(settings.RedrivePolicy?.deadLetterTargetArn ?? '') === name,
    );
  }

  create(id: string, name: string, given: Partial<Settings>, tags: [string, string][]): Queue {
    const existing = this.rows.get(name)?.queue;
    if (existing?.deleted)
      throw new SqsError(
        'QueueDeletedRecently',
        'You must wait 60 seconds after deleting a queue before you can create another with the same name.',
      );
    if (existing) {
      const current = { ...defaultSettings(), ...existing.settings };
      const [differing] =
        Object.entries(given).find(
          ([key, value]) => !isDeepStrictEqual(value, current[key as keyof Settings]),
        ) ?? [];
      if (differing === undefined) return existing;
      throw new SqsError(
        'QueueNameExists',
        `A queue already exists with the same name and a different value for attribute ${differing}.`,
      );
    }
    if (this.rows.size >= MAX_QUEUES)
      throw new SqsError('OverLimit', `There can be at most ${MAX_QUEUES} queues.`);
    const settings = { ...defaultSettings(), ...given };
    this.check(name, settings, given);
    const now = this.shard.now();
    const queue = { format: FORMAT, id, name, version: 1, settings, createdAt: now, modifiedAt: now };
    this.save({ queue, spreadVersion: 0, tags: withTags([], tags), redrives: [] });
    return queue;
  }

  update(name: string, given: Partial<Settings>): Queue {
    const row = this.row(name);
    const { settings: before } = row.queue;
    const settings = { ...before, ...given };
    if (given.FifoQueue && !before.FifoQueue)
      throw new SqsError('InvalidAttributeName', 'Unknown Attribute FifoQueue.');
    const fixed = (['FifoQueue', 'Partitions'] as const).find((key) => settings[key] !== before[key]);
    if (fixed)
      throw new SqsError('InvalidAttributeValue', `${fixed} can be set only when a queue is created.`);
    this.check(name, settings, given);
    return this.change(row, { settings, modifiedAt: this.shard.now() });
  }

  purge(name: string, by: string): Queue {
    const row = this.row(name);
    const { purged } = row.queue;
    if (purged?.by === by) return row.queue;
    const at = this.shard.now();
    if (purged && at < purged.at + COOLDOWN_MS)
      throw new SqsError(
        'PurgeQueueInProgress',
        `Only one PurgeQueue operation on ${name} is allowed every 60 seconds.`,
      );
    return this.change(row, { purged: { at, by } });
  }

  delete(name: string, by: string): Queue {
    const queue = this.rows.get(name)?.queue;
    return queue?.deleted?.by === by
      ? queue
      : this.change(this.row(name), { deleted: { at: this.shard.now(), by } });
  }

  retag(name: string, added: [string, string][], removed: string[]): [string, string][] {
    const row = this.row(name);
    if (added.length + removed.length === 0) return row.tags;
    row.tags = withTags(row.tags, added).filter(([key]) => !removed.includes(key));
    this.save(row);
    return row.tags;
  }

  private change(row: CatalogRow, fields: Partial<Queue>): Queue {
    row.queue = { ...row.queue, ...fields, version: row.queue.version + 1 };
    this.save(row);
    return row.queue;
  }

  private check(name: string, settings: Settings, given: Partial<Settings>): void {
    checkSettings(name, settings, given);
    if (!given.RedrivePolicy) return;
    const target = this.rows.get(nameInArn(given.RedrivePolicy.deadLetterTargetArn) ?? '')?.queue;
    if (!target || target.deleted)
      throw invalid('RedrivePolicy is invalid: the dead letter target does not exist.');
    if (target.name === name)
      throw invalid('RedrivePolicy is invalid: a queue cannot be its own dead letter target.');
    if (target.settings.FifoQueue !== settings.FifoQueue)
      throw invalid(
        'RedrivePolicy is invalid: the dead-letter queue must be the same type of queue as the source.',
      );
    if (!allowsSource(target.settings, name))
      throw invalid(
        `RedrivePolicy is invalid: the RedriveAllowPolicy of ${target.name} does not allow ${name}.`,
      );
  }
}

function withTags(present: [string, string][], added: [string, string][]): [string, string][] {
  for (const [key, value] of added) {
    if (key === '' || isLongerThan(key, 128) || isLongerThan(value, 256))
      throw invalid('A tag has a key of 1 to 128 characters, and a value of up to 256.');
    if (/^aws:/i.test(key)) throw invalid('The key of a tag cannot begin with aws:.');
    if (OUTSIDE_XML.test(key) || OUTSIDE_XML.test(value))
      throw invalid('A tag has a character that a message body could not have.');
  }
  const tags = [...new Map([...present, ...added])];
  if (tags.length > MAX_TAGS) throw invalid(`A queue can have at most ${MAX_TAGS} tags.`);
  return tags;
}
