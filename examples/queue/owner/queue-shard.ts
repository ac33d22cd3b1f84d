import { setTimeout } from 'node:timers/promises';
import type { DurableCall, DurableShard } from 'shardset/client';
import { noSuchQueue } from '../errors.js';
import { FORMAT, type Message, type Queue } from '../model.js';
import type { Owners } from '../owners.js';
import { CATALOG_CALLS, PARTITION_CALLS, type Call } from './calls.js';
import { Catalog, COOLDOWN_MS, type CatalogRow } from './catalog.js';
import { moveBatch } from './moving.js';
import { Partition, type PartitionHooks, type PartitionRow, type StoredPartition } from './partition.js';
import { watch } from './receiving.js';
import { stepRedrive } from './redrives.js';

const RETRY_MS = 1000;

export interface Surroundings extends Pick<PartitionHooks, 'budget' | 'onDeadLetter'> {
  owners: Owners;
  onError(error: unknown): void;
}

function checkFormat({ format }: Queue): void {
  if (format !== FORMAT)
    throw new Error(`a queue is stored in format ${format}, which this release does not know`);
}

function sortRows(rows: Map<string, unknown>): {
  catalog: Map<string, CatalogRow>;
  partitions: Map<string, StoredPartition>;
} {
  const catalog = new Map<string, CatalogRow>();
  const partitions = new Map<string, StoredPartition>();
  for (const [key, value] of rows) {
    const [kind, name = ''] = key.split('/');
    if (kind === 'queue' || kind === 'partition') checkFormat((value as PartitionRow).queue);
    if (kind === 'queue') catalog.set(name, value as CatalogRow);
    if (kind === 'partition')
      partitions.set(name, { row: value as PartitionRow, messages: [], seen: [], outcomes: [] });
  }
  for (const [key, value] of rows) {
    const [kind, name = '', id = ''] = key.split('/');
    const stored = partitions.get(name);
    if (kind === 'message') stored?.messages.push(value as Message);
    if (kind === 'seen') stored?.seen.push([id, value] as StoredPartition['seen'][0]);
    if (kind === 'outcome') stored?.outcomes.push([id, value] as StoredPartition['outcomes'][0]);
  }
  return { catalog, partitions };
}

/** One shard's state: the partitions whose keys fall in it, and in one shard the catalog. */
export class QueueShard {
  readonly partitions = new Map<string, Partition>();
  private readonly catalog: Catalog;
  private readonly hooks: PartitionHooks;
  /** The partitions and catalog rows that have a loop running. */
  private readonly busy = new Set<object>();

  constructor(
    private readonly shard: DurableShard,
    rows: Map<string, unknown>,
    private readonly around: Surroundings,
  ) {
    const stored = sortRows(rows);
    this.hooks = {
      ...around,
      onMoving: (partition) => void this.loop(partition, () => this.stepMoves(partition)),
      onGone: ({ key }) => this.partitions.delete(key),
    };
    const tend = (row: CatalogRow): void => void this.loop(row, () => this.stepCatalog(row));
    this.catalog = new Catalog(shard, stored.catalog, tend);
    stored.catalog.forEach(tend);
    for (const [key, partition] of stored.partitions) this.open(key, partition).follow();
    shard.signal.addEventListener('abort', () => this.partitions.forEach((partition) => partition.close()));
  }

  handle(call: Call, { key, signal }: DurableCall): unknown {
    if (call.to === 'catalog')
      return Reflect.apply(CATALOG_CALLS[call.method], undefined, [this.catalog, ...call.args]);
    if (call.to === 'configure') return this.configure(key, call.queue);
    const partition = this.partitions.get(key);
    if (!partition || partition.queue.deleted) throw noSuchQueue();
    try {
      partition.catchUp();
      return call.to === 'watch'
        ? watch(partition, signal)
        : Reflect.apply(PARTITION_CALLS[call.method], undefined, [partition, ...call.args]);
    } finally {
      partition.follow();
    }
  }

  private open(key: string, stored: StoredPartition): Partition {
    const partition = new Partition(this.shard, key, stored, this.hooks);
    this.partitions.set(key, partition);
    return partition;
  }

  private configure(key: string, queue: Queue): void {
    const partition =
      this.partitions.get(key) ??
      this.open(key, { row: { queue, purgedThrough: 0 }, messages: [], seen: [], outcomes: [] });
    partition.configure(queue);
    partition.follow();
  }

  private async stepMoves(partition: Partition): Promise<number> {
    const hasLeft = await moveBatch(partition, this.around.owners);
    partition.follow();
    return hasLeft ? 0 : RETRY_MS;
  }

  private async stepCatalog(row: CatalogRow): Promise<number> {
    const { catalog, shard, around } = this;
    const {
      queue,
      redrives: [redrive],
    } = row;
    // Nothing may be told to a partition that the catalog could still forget.
    await shard.commit();
    if (row.spreadVersion < queue.version) {
      await around.owners.spread(queue);
      row.spreadVersion = queue.version;
      catalog.save(row);
    } else if (queue.deleted) {
      const leftMs = queue.deleted.at + COOLDOWN_MS - shard.now();
      if (leftMs > 0) return leftMs;
      catalog.forget(row);
    } else if (redrive?.status === 'RUNNING') return stepRedrive(catalog, row, redrive, around.owners);
    return 0;
  }

  private hasWork(subject: Partition | CatalogRow): boolean {
    if (subject instanceof Partition) return subject.messages.moving.size > 0;
    const { queue, spreadVersion, redrives } = subject;
    const isDue = spreadVersion < queue.version || !!queue.deleted || redrives[0]?.status === 'RUNNING';
    return isDue && this.catalog.rows.get(queue.name) === subject;
  }

  /** Runs `step` for as long as the subject has work. A step resolves to the pause before the next. */
  private async loop(subject: Partition | CatalogRow, step: () => Promise<number>): Promise<void> {
    const { signal } = this.shard;
    if (this.busy.has(subject)) return;
    this.busy.add(subject);
    while (!signal.aborted && this.hasWork(subject)) {
      const pauseMs = await step().catch((error: unknown) => {
        if (!signal.aborted) this.around.onError(error);
        return RETRY_MS;
      });
      if (pauseMs > 0 && this.hasWork(subject))
        await setTimeout(pauseMs, undefined, { signal }).catch(() => undefined);
    }
    this.busy.delete(subject);
  }
}
