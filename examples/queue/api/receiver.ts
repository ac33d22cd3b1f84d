import { setTimeout as pause } from 'node:timers/promises';
import { ShardSetError } from 'shardset/client';
import { SqsError } from '../errors.js';
import { partitionsOf, type Delivery, type Placed, type Queue, type Receipt } from '../model.js';
import type { Owners } from '../owners.js';

/** After this long, a partition whose owner is away no longer holds up a receive that others can serve. */
const SLOW_PARTITION_MS = 2000;
const WATCH_TIMEOUT_MS = 30_000;
const RETRY_MS = 200;

/** What a receiver needs of its queue's gate. */
interface Gate {
  readonly queue: Queue;
  readonly owners: Owners;
  order(): number[];
}

export interface ReceiveOptions {
  most: number;
  visibilitySeconds: number | undefined;
  waitMs: number;
  /** Whether the consumer has hung up, and a way to hear of it. */
  gone: { readonly happened: boolean; listen(listener: () => void): void };
}

/** `askedAtMs` is on this pod's monotonic clock, and no later than the start of the visibility timeout. */
type Taken = Placed<Delivery> & { askedAtMs: number };

interface Waiter {
  most: number;
  /** With a partition, it is this waiter's turn to try there. Resolves when it has. */
  wake(partition?: number): Promise<unknown>;
}

export function receiptOf({ message: { id, receipt } }: Delivery): Receipt {
  return { id, secret: receipt?.secret ?? '' };
}

/**
 * Serves one queue's ReceiveMessage calls on this pod. Long polls wait here, in order of arrival. However many
 * they are, the pod keeps one watch on each partition, and takes a message only for a consumer that is there.
 */
export class Receiver {
  private readonly waiters = new Set<Waiter>();
  private readonly watched = new Set<number>();
  /** Partitions with a receive that is overdue. */
  private readonly slow = new Set<number>();
  private isClosed = false;

  constructor(
    private readonly gate: Gate,
    private readonly onError: (error: unknown) => void,
  ) {}

  async receive(options: ReceiveOptions): Promise<Taken[]> {
    const untilMs = performance.now() + options.waitMs;
    let found = options.waitMs === 0 || this.waiters.size === 0 ? await this.pollPartitions(options) : [];
    while (found.length === 0 && performance.now() < untilMs && !options.gone.happened && !this.isClosed)
      found = await this.waitForMessages(options, untilMs);
    // After a freeze of this pod, a delivery may be so old that another consumer has the message.
    const isLapsed = ({ message: { visibleAt, receipt }, askedAtMs }: Taken): boolean => {
      const hiddenForMs = visibleAt - (receipt?.at ?? visibleAt);
      return hiddenForMs > 0 && performance.now() >= askedAtMs + hiddenForMs;
    };
    if (!options.gone.happened && !found.some(isLapsed)) return found;
    this.giveBack(found);
    return [];
  }

  close(): void {
    this.isClosed = true;
    for (const waiter of this.waiters) void waiter.wake();
  }

  private async pollPartitions(options: ReceiveOptions): Promise<Taken[]> {
    const found: Taken[] = [];
    for (const partition of this.gate.order()) {
      // To save calls to other pods, a long poll stops at the first partition with messages, and skips watched ones.
      const isLong = options.waitMs > 0;
      if (found.length >= (isLong ? 1 : options.most)) break;
      if (!this.slow.has(partition) && !(isLong && this.watched.has(partition)))
        found.push(...(await this.take(partition, options.most - found.length, options)));
    }
    return found;
  }

  private async take(
    partition: number,
    most: number,
    { visibilitySeconds }: ReceiveOptions,
  ): Promise<Taken[]> {
    const { owners, queue } = this.gate;
    const askedAtMs = performance.now();
    const taking = owners.partition(queue, partition, 'receive', most, visibilitySeconds).then(
      (deliveries) => deliveries.map((delivery) => ({ ...delivery, partition, askedAtMs })),
      // To a consumer, a receive that was lost with its owner is one that found nothing.
      (error: unknown) => {
        if (error instanceof ShardSetError && error.code === 'outcome_unknown') return [];
        throw error;
      },
    );
    if (queue.settings.Partitions === 1) return taking;
    let timer: NodeJS.Timeout | undefined;
    const overdue = new Promise<undefined>(
      (resolve) => (timer = setTimeout(() => resolve(undefined), SLOW_PARTITION_MS)),
    );
    const found = await Promise.race([taking, overdue]).finally(() => clearTimeout(timer));
    if (found) return found;
    this.slow.add(partition);
    void taking.then((late) => this.giveBack(late), this.onError).finally(() => this.slow.delete(partition));
    return [];
  }

  private giveBack(deliveries: Taken[]): void {
    const { owners, queue } = this.gate;
    for (const partition of new Set(deliveries.map((delivery) => delivery.partition))) {
      const receipts = deliveries.filter((delivery) => delivery.partition === partition).map(receiptOf);
      owners.partition(queue, partition, 'giveBack', receipts).catch(this.onError);
    }
  }

  private waitForMessages(options: ReceiveOptions, untilMs: number): Promise<Taken[]> {
    return new Promise((resolve) => {
      const wake: Waiter['wake'] = (partition) => {
        if (!this.waiters.delete(waiter)) return Promise.resolve();
        clearTimeout(timer);
        const found =
          partition === undefined ? Promise.resolve([]) : this.take(partition, options.most, options);
        resolve(found);
        return found.catch(() => undefined);
      };
      const waiter = { most: options.most, wake };
      const timer = setTimeout(() => void wake(), Math.ceil(untilMs - performance.now()));
      options.gone.listen(() => void wake());
      this.waiters.add(waiter);
      for (const partition of partitionsOf(this.gate.queue))
        if (!this.watched.has(partition)) void this.watch(partition);
    });
  }

  private async watch(partition: number): Promise<void> {
    this.watched.add(partition);
    while (this.waiters.size > 0) {
      let ready = 0;
      try {
        ready = await this.gate.owners.watch(
          this.gate.queue,
          partition,
          AbortSignal.timeout(WATCH_TIMEOUT_MS),
        );
      } catch (error) {
        // The queue is gone, which each waiter learns by trying.
        if (error instanceof SqsError) ready = Infinity;
        else await pause(RETRY_MS);
      }
      const turns: Promise<unknown>[] = [];
      for (const waiter of this.waiters) {
        if (ready <= 0) break;
        ready -= waiter.most;
        turns.push(waiter.wake(partition));
      }
      await Promise.all(turns);
    }
    this.watched.delete(partition);
  }
}
