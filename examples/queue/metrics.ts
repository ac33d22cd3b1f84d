import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Partition, QueueEvent, QueueObserver } from './owner/partition.js';
import { depth } from './owner/receiving.js';

/** A queue's counters outlast its partitions on this pod, so that their last increase is still scraped. */
const KEEP_COUNTERS_MS = 20 * 60_000;
const START_BUCKETS_SECONDS = [0.01, 0.05, 0.25, 1, 5, 15, 60, 300, 1800, 7200, 43_200];

/** Each pod reports the partitions that it owns. Sum the counts over pods, and take the highest age. */
export class QueueMetrics implements QueueObserver {
  private readonly registry = new Registry();
  private readonly common = { registers: [this.registry], labelNames: ['queue'] };
  private readonly counters: Record<QueueEvent, Counter> = {
    sent: this.counter('queue_sent_total', 'Messages and tasks that were added.'),
    coalesced: this.counter('queue_coalesced_total', 'Tasks that were merged into a waiting one.'),
    received: this.counter('queue_received_total', 'Deliveries, including repeated ones.'),
    completed: this.counter('queue_completed_total', 'Messages deleted, and tasks that succeeded.'),
    failed: this.counter('queue_failed_attempts_total', 'Attempts that a worker reported as failed.'),
    expired: this.counter('queue_expired_total', 'Messages dropped after the retention period.'),
    deadLettered: this.counter('queue_dead_letters_total', 'Messages sent to the dead-letter queue.'),
  };
  private readonly timeToStart = new Histogram({
    ...this.common,
    name: 'queue_time_to_start_seconds',
    help: 'From when a message or task was due to its first delivery.',
    buckets: START_BUCKETS_SECONDS,
  });
  private readonly oldest = new Gauge({
    ...this.common,
    name: 'queue_oldest_message_seconds',
    help: 'The age of the oldest message.',
  });
  private readonly messages = new Gauge({
    ...this.common,
    name: 'queue_messages',
    help: 'Messages by state.',
    labelNames: ['queue', 'state'],
  });
  private readonly deadLettersHeld = new Gauge({
    ...this.common,
    name: 'queue_dead_letters_held',
    help: 'Messages in this queue that came to it as dead letters.',
  });
  /** By queue. */
  private readonly usedAtMs = new Map<string, number>();
  private prunedAtMs = performance.now();

  get contentType(): string {
    return this.registry.contentType;
  }

  count(queue: string, event: QueueEvent): void {
    this.use(queue);
    this.counters[event].inc({ queue });
  }

  started(queue: string, waitedSeconds: number): void {
    this.use(queue);
    this.timeToStart.observe({ queue }, waitedSeconds);
  }

  render(partitions: readonly Partition[]): Promise<string> {
    const ages = new Map<string, number>();
    for (const gauge of [this.messages, this.oldest, this.deadLettersHeld]) gauge.reset();
    for (const partition of partitions) {
      const queue = partition.queue.name;
      const { visible, inFlight, delayed, oldestSeconds } = depth(partition);
      for (const [state, count] of Object.entries({ visible, in_flight: inFlight, delayed }))
        this.messages.inc({ queue, state }, count);
      this.deadLettersHeld.inc({ queue }, partition.messages.deadLetters);
      ages.set(queue, Math.max(oldestSeconds, ages.get(queue) ?? 0));
    }
    for (const [queue, seconds] of ages) {
      this.oldest.set({ queue }, seconds);
      this.use(queue);
    }
    this.prune();
    return this.registry.metrics();
  }

  private counter(name: string, help: string): Counter {
    return new Counter({ ...this.common, name, help });
  }

  private use(queue: string): void {
    const isNew = !this.usedAtMs.has(queue);
    this.usedAtMs.set(queue, performance.now());
    if (!isNew) return;
    // Prometheus sees no increase in a series that starts above zero.
    for (const counter of Object.values(this.counters)) counter.inc({ queue }, 0);
    this.timeToStart.zero({ queue });
    // This bounds a pod that nobody scrapes.
    if (performance.now() > this.prunedAtMs + KEEP_COUNTERS_MS) this.prune();
  }

  private prune(): void {
    this.prunedAtMs = performance.now();
    for (const [queue, atMs] of this.usedAtMs) {
      if (atMs + KEEP_COUNTERS_MS > this.prunedAtMs) continue;
      this.usedAtMs.delete(queue);
      for (const metric of [...Object.values(this.counters), this.timeToStart]) metric.remove({ queue });
    }
  }
}
