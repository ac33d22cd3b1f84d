import { setTimeout as pause } from 'node:timers/promises';
import { DurableShards, type ShardSetClient } from 'shardset/client';
import type { FencedStore } from 'shardset/client/postgres';
import { SqsError, type Fault } from './errors.js';
import { partitionsOf, type Queue } from './model.js';
import {
  addedCallIn,
  partitionCall,
  type ArgsOf,
  type Call,
  type CatalogCalls,
  type OwnerCalls,
  type PartitionCalls,
  type ValueOf,
} from './owner/calls.js';
import type { Partition, QueueObserver } from './owner/partition.js';
import { QueueShard } from './owner/queue-shard.js';

const CACHE_BYTES = 64 * 1024 * 1024;
/** A second receive would take other messages. Those of the first come back when their visibility ends. */
const UNREPEATABLE = ['receive'];
const WATCH_TIMEOUT_MS = 30_000;
const WATCH_RETRY_MS = 200;

interface Reply {
  value?: unknown;
  fault?: Fault;
  /** The owner knew the added call. */
  isUnderstood?: true;
}

function valueIn<T>({ value, fault }: Reply): T {
  if (fault) throw SqsError.from(fault);
  return value as T;
}

const keyOf = ({ id }: Queue, partition: number): string => `${id}.${partition}`;

/** Reaches the catalog and the partitions, on whichever pods they are, and hosts those of this pod. */
export class Owners implements OwnerCalls {
  readonly shards: DurableShards<QueueShard, Call, Reply>;
  /** By partition key. All the workers that wait on this pod share one. */
  private readonly watches = new Map<string, Promise<number>>();
  private readonly waits = new Set<(isReady: boolean) => void>();
  private isClosing = false;

  constructor(
    client: ShardSetClient,
    private readonly store: FencedStore,
    observer: QueueObserver,
  ) {
    const services = { owners: this, budget: { bytes: CACHE_BYTES }, onError: client.onError, observer };
    this.shards = new DurableShards(client, {
      type: 'queue',
      store,
      open: (shard, rows) => QueueShard.load(shard, rows, services),
      async receive(state, call: Call, context): Promise<Reply> {
        try {
          return { value: await state.handle(call, context), isUnderstood: addedCallIn(call) && true };
        } catch (error) {
          if (error instanceof SqsError) return { fault: error.fault };
          throw error;
        }
      },
    });
  }

  now(): number {
    return this.store.now();
  }

  localPartitions(): Partition[] {
    return this.shards
      .states()
      .flatMap(({ partitions }) => [...partitions.values()].filter(({ queue }) => !queue.deleted));
  }

  isLocal(queue: Queue, partition: number): boolean {
    return this.shards.isLocal(keyOf(queue, partition));
  }

  async catalog<M extends keyof CatalogCalls>(
    method: M,
    ...args: ArgsOf<CatalogCalls[M]>
  ): Promise<ValueOf<CatalogCalls[M]>> {
    return valueIn<ValueOf<CatalogCalls[M]>>(
      await this.shards.ask('catalog', { to: 'catalog', method, args }, { repeatable: true }),
    );
  }

  async partition<M extends keyof PartitionCalls>(
    queue: Queue,
    partition: number,
    method: M,
    ...args: ArgsOf<PartitionCalls[M]>
  ): Promise<ValueOf<PartitionCalls[M]>> {
    const repeatable = !UNREPEATABLE.includes(method);
    const call = partitionCall({ method, args });
    const reply = await this.shards.ask(keyOf(queue, partition), call, { repeatable });
    if (addedCallIn(call) && !reply.fault && !reply.isUnderstood)
      throw new SqsError(
        'ServiceUnavailable',
        "The queue's owner runs an older release, which lacks this feature. Try again after the rollout.",
      );
    return valueIn<ValueOf<PartitionCalls[M]>>(reply);
  }

  /** Resolves to how many messages the partition can deliver, once it has one or some time has passed. */
  async watch(queue: Queue, partition: number, signal: AbortSignal): Promise<number> {
    const key = keyOf(queue, partition);
    const local = this.shards.localState(key)?.partitions.get(key);
    // A local partition is watched directly, since a reply would wait for the send's commit. Woken at once, this pod's
    // receive shares that commit.
    if (local && !local.queue.deleted) return local.watchers.wait(signal, true);
    return valueIn(await this.shards.wait(key, { to: 'watch' }, signal));
  }

  /** Resolves to true once any partition can deliver a message, and to false after some time without one. */
  waitForMessages(queue: Queue): Promise<boolean> {
    if (this.isClosing) return Promise.resolve(false);
    return new Promise((resolve, reject) => {
      this.waits.add(resolve);
      void Promise.race(partitionsOf(queue).map((partition) => this.sharedWatch(queue, partition)))
        .then((ready) => resolve(ready > 0), reject)
        .finally(() => this.waits.delete(resolve));
    });
  }

  /** Ends `waitForMessages`, so that the pod can stop. */
  endWaits(): void {
    this.isClosing = true;
    for (const end of this.waits) end(false);
  }

  /** Gives each partition this version of its queue. */
  async spread(queue: Queue): Promise<void> {
    const configure = (partition: number): Promise<Reply> =>
      this.shards.ask(keyOf(queue, partition), { to: 'configure', queue }, { repeatable: true });
    await Promise.all(partitionsOf(queue).map(configure));
  }

  private sharedWatch(queue: Queue, partition: number): Promise<number> {
    const key = keyOf(queue, partition);
    const watch =
      this.watches.get(key) ??
      this.watch(queue, partition, AbortSignal.timeout(WATCH_TIMEOUT_MS))
        .catch((error: unknown) => {
          if (error instanceof SqsError) throw error;
          // Its owner is away.
          return pause(WATCH_RETRY_MS, 0);
        })
        .finally(() => this.watches.delete(key));
    this.watches.set(key, watch);
    return watch;
  }
}
