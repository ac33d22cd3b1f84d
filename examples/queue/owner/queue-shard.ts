import { setTimeout } from 'node:timers/promises';
import type { DurableCall, DurableShard } from 'shardset/client';
import { noSuchQueue } from '../errors.js';
import type { Queue } from '../model.js';
import { addedCallIn, CATALOG_CALLS, PARTITION_CALLS, type Call, type OwnerCalls } from './calls.js';
import { Catalog, COOLDOWN_MS, type CatalogRow } from './catalog.js';
import { sortRows } from './loading.js';
import { moveBatch, stepRedrive } from './moving.js';
import { Partition, type PartitionHooks, type PartitionRow } from './partition.js';
import { send } from './sending.js';
import { forEachYielding } from './yielding.js';

const RETRY_MS = 1000;

export interface ShardServices extends Pick<PartitionHooks, 'budget' | 'observer'> {
  owners: OwnerCalls;
  onError(error: unknown): void;
}

/** One shard's state: the partitions whose keys fall in it, and in one shard the catalog. */
export class QueueShard {
  readonly partitions = new Map<string, Partition>();
  private readonly catalog: Catalog;
  private readonly hooks: PartitionHooks;
  /** The partitions and catalog rows that have a loop running. */
  private readonly busy = new Set<object>();

  private constructor(
    private readonly shard: DurableShard,
    catalog: Map<string, CatalogRow>,
    private readonly services: ShardServices,
  ) {
    this.hooks = {
      ...services,
      send,
      onMoving: (partition) => void this.loop(partition, () => this.stepMoves(partition)),
      onGone: ({ key }) => this.partitions.delete(key),
    };
    this.catalog = new Catalog(shard, catalog, (row) => this.startCatalogLoop(row));
    shard.signal.addEventListener('abort', () => this.partitions.forEach((partition) => partition.close()));
  }

  static async load(
    shard: DurableShard,
    rows: Map<string, unknown>,
    services: ShardServices,
  ): Promise<QueueShard> {
    const { catalog, partitions, orphans } = await sortRows(rows);
    await forEachYielding(orphans, (key) => shard.delete(key));
    const loaded = new QueueShard(shard, catalog, services);
    for (const [key, stored] of partitions) await loaded.open(key, stored.row).load(stored);
    for (const partition of loaded.partitions.values()) partition.follow();
    for (const row of catalog.values()) loaded.startCatalogLoop(row);
    return loaded;
  }

  handle(call: Call, { key, signal }: DurableCall): unknown {
    if (call.to === 'catalog')
      return Reflect.apply(CATALOG_CALLS[call.method], undefined, [this.catalog, ...call.args]);
    if (call.to === 'configure') return this.configure(key, call.queue);
    const partition = this.partitions.get(key);
    if (!partition || partition.queue.deleted) throw noSuchQueue();
    try {
      partition.catchUp();
      if (call.to === 'watch') return partition.watchers.wait(signal, false);
      const { method, args } = addedCallIn(call) ?? call;
      return Reflect.apply(PARTITION_CALLS[method], undefined, [partition, ...args]);
    } finally {
      partition.follow();
    }
  }

  private startCatalogLoop(row: CatalogRow): void {
    void this.loop(row, () => this.stepCatalog(row));
  }

  private open(key: string, row: PartitionRow): Partition {
    const partition = new Partition(this.shard, key, row, this.hooks);
    this.partitions.set(key, partition);
    return partition;
  }

  private configure(key: string, queue: Queue): void {
    const partition = this.partitions.get(key) ?? this.open(key, { queue, purgedThrough: 0 });
    partition.configure(queue);
    partition.follow();
  }

  private async stepMoves(partition: Partition): Promise<number> {
    const hasLeft = await moveBatch(partition, this.services.owners);
    partition.follow();
    return hasLeft ? 0 : RETRY_MS;
  }

  private async stepCatalog(row: CatalogRow): Promise<number> {
    const { catalog, shard, services } = this;
    const {
      queue,
      redrives: [redrive],
    } = row;
    // Commit first: a partition must not learn of a change that a crash could still undo in the catalog.
    await shard.commit();
    if (row.spreadVersion < queue.version) {
      await services.owners.spread(queue);
      row.spreadVersion = queue.version;
      catalog.save(row);
    } else if (queue.deleted) {
      const leftMs = queue.deleted.at + COOLDOWN_MS - shard.now();
      if (leftMs > 0) return leftMs;
      catalog.forget(row);
    } else if (redrive?.status === 'RUNNING') return stepRedrive(catalog, row, redrive, services.owners);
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
        if (!signal.aborted) this.services.onError(error);
        return RETRY_MS;
      });
      if (pauseMs > 0 && this.hasWork(subject))
        await setTimeout(pauseMs, undefined, { signal }).catch(() => undefined);
    }
    this.busy.delete(subject);
  }
}
