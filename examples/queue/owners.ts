import { DurableShards, type ShardSetClient } from 'shardset/client';
import type { FencedStore } from 'shardset/client/postgres';
import { SqsError, type Fault } from './errors.js';
import { partitionsOf, type Queue } from './model.js';
import type { Call, CATALOG_CALLS, PARTITION_CALLS } from './owner/calls.js';
import type { Partition } from './owner/partition.js';
import { QueueShard } from './owner/queue-shard.js';

const CACHE_BYTES = 64 * 1024 * 1024;
/** A second receive would take other messages. Those of the first come back when their visibility ends. */
const UNREPEATABLE = ['receive'];

type Method = (state: never, ...args: never[]) => unknown;
type ArgsOf<M> = M extends (state: never, ...args: infer Args) => unknown ? Args : never;
type ValueOf<M extends Method> = Awaited<ReturnType<M>>;
type CatalogCalls = typeof CATALOG_CALLS;
export type PartitionCalls = typeof PARTITION_CALLS;

interface Reply {
  value?: unknown;
  fault?: Fault;
}

function valueIn<T>({ value, fault }: Reply): T {
  if (fault) throw SqsError.from(fault);
  return value as T;
}

const keyOf = ({ id }: Queue, partition: number): string => `${id}.${partition}`;

/** Reaches the catalog and the partitions, on whichever pods they are, and hosts those of this pod. */
export class Owners {
  readonly shards: DurableShards<QueueShard, Call, Reply>;

  constructor(
    client: ShardSetClient,
    private readonly store: FencedStore,
    onDeadLetter: (queue: Queue) => void,
  ) {
    const services = { owners: this, budget: { bytes: CACHE_BYTES }, onError: client.onError, onDeadLetter };
    this.shards = new DurableShards(client, {
      type: 'queue',
      store,
      open: (shard, rows) => QueueShard.load(shard, rows, services),
      async receive(state, call: Call, context): Promise<Reply> {
        try {
          return { value: await state.handle(call, context) };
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
    return valueIn<ValueOf<PartitionCalls[M]>>(
      await this.shards.ask(keyOf(queue, partition), { to: 'partition', method, args }, { repeatable }),
    );
  }

  /** Resolves to how many messages the partition can deliver, once it has one or some time has passed. */
  async watch(queue: Queue, partition: number, signal: AbortSignal): Promise<number> {
    const key = keyOf(queue, partition);
    const local = this.shards.localState(key)?.partitions.get(key);
    // A reply would wait for the send's commit. Told at once, this pod's receive shares that commit.
    if (local && !local.queue.deleted) return local.watchers.wait(signal, true);
    return valueIn(await this.shards.wait(key, { to: 'watch' }, signal));
  }

  /** Gives each partition this version of its queue. */
  async spread(queue: Queue): Promise<void> {
    const configure = (partition: number): Promise<Reply> =>
      this.shards.ask(keyOf(queue, partition), { to: 'configure', queue }, { repeatable: true });
    await Promise.all(partitionsOf(queue).map(configure));
  }
}
