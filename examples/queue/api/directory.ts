import { isNamed, SqsError } from '../errors.js';
import type { Queue } from '../model.js';
import type { Owners } from '../owners.js';
import type { Input } from './input.js';
import { QueueGate } from './queue-gate.js';

const FRESH_MS = 1000;

export function nameInUrl(input: Input): string {
  const [, name] = /(?:^|\/)([\w.-]{1,80})\/?$/.exec(input.text('QueueUrl')) ?? [];
  if (name === undefined)
    throw new SqsError('InvalidAddress', 'QueueUrl does not end with the name of a queue.');
  return name;
}

/**
 * This pod's copies of queues. A copy is used at once and refreshed in the background, so messages flow while the
 * catalog's shard has no owner. Checks that need current settings are made by the partition, on its own copy.
 */
export class Directory {
  private readonly gates = new Map<string, { gate: QueueGate; readAtMs: number }>();
  private isClosed = false;

  constructor(
    readonly owners: Owners,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** If the copy proves to be of a queue that was deleted, the action runs again on the present one. */
  async use<T>(name: string, action: (gate: QueueGate) => Promise<T>): Promise<T> {
    const known = this.gates.get(name);
    if (!known) return action(await this.refresh(name));
    if (performance.now() > known.readAtMs + FRESH_MS) {
      known.readAtMs = Infinity;
      void this.refresh(name).catch(() => (known.readAtMs = performance.now()));
    }
    try {
      return await action(known.gate);
    } catch (error) {
      if (!isNamed(error, 'QueueDoesNotExist')) throw error;
      const gate = await this.refresh(name);
      // It may be so new that its partitions do not know of it yet.
      await this.owners.spread(gate.queue);
      return action(gate);
    }
  }

  /** Returns once every partition has the change. If this pod dies first, the catalog finishes the job. */
  async publish(queue: Queue): Promise<void> {
    await this.owners.spread(queue);
    if (queue.deleted) this.gates.delete(queue.name);
    else this.remember(queue);
  }

  /** Ends the long polls. */
  close(): void {
    this.isClosed = true;
    for (const { gate } of this.gates.values()) gate.receiver.close();
  }

  async refresh(name: string): Promise<QueueGate> {
    try {
      return this.remember(await this.owners.catalog('find', name));
    } catch (error) {
      if (isNamed(error, 'QueueDoesNotExist')) this.gates.delete(name);
      throw error;
    }
  }

  private remember(queue: Queue): QueueGate {
    const known = this.gates.get(queue.name)?.gate;
    const gate = known?.queue.id === queue.id ? known : new QueueGate(queue, this.owners, this.onError);
    if (queue.version > gate.queue.version) gate.queue = queue;
    if (this.isClosed) gate.receiver.close();
    this.gates.set(queue.name, { gate, readAtMs: performance.now() });
    return gate;
  }
}
