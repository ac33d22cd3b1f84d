import { Counter, Gauge, Registry } from 'prom-client';
import type { Partition } from './owner/partition.js';
import { depth } from './owner/receiving.js';

/** Each pod reports the partitions that it owns. Sum the counts over pods, and take the highest age. */
export class QueueMetrics {
  private readonly registry = new Registry();
  private readonly common = { registers: [this.registry], labelNames: ['queue'] };
  readonly deadLetters = new Counter({
    ...this.common,
    name: 'queue_dead_letters_total',
    help: 'Messages sent to the dead-letter queue.',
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
  private counted = new Set<string>();

  get contentType(): string {
    return this.registry.contentType;
  }

  render(partitions: readonly Partition[]): Promise<string> {
    const ages = new Map<string, number>();
    this.messages.reset();
    this.oldest.reset();
    for (const partition of partitions) {
      const queue = partition.queue.name;
      const { visible, inFlight, delayed, oldestSeconds } = depth(partition);
      for (const [state, count] of Object.entries({ visible, in_flight: inFlight, delayed }))
        this.messages.inc({ queue, state }, count);
      ages.set(queue, Math.max(oldestSeconds, ages.get(queue) ?? 0));
    }
    for (const [queue, seconds] of ages) {
      this.oldest.set({ queue }, seconds);
      // Prometheus sees no increase in a series that starts above zero.
      this.deadLetters.inc({ queue }, 0);
    }
    for (const queue of this.counted) if (!ages.has(queue)) this.deadLetters.remove({ queue });
    this.counted = new Set(ages.keys());
    return this.registry.metrics();
  }
}
