import { isNamed, MAX_QUOTED_LENGTH, SqsError, type Result } from '../errors.js';
import { partitionsOf, type Draft, type Placed, type Queue, type Receipt } from '../model.js';
import type { Depth } from '../owner/receiving.js';
import type { Accepted } from '../owner/sending.js';
import type { Owners } from '../owners.js';
import { Receiver } from './receiver.js';

/** One call in this many starts at any partition, so that none starves or stays empty for lack of local callers. */
const RANDOM_START_EVERY = 8;
const HANDLE = /^1\.([0-9a-f]{8})\.(\d{1,2})\.([0-9a-f-]{36})\.([0-9a-f-]{36})$/;

/** This pod's client of one queue's partitions. */
export class QueueGate {
  readonly receiver: Receiver;

  constructor(
    public queue: Queue,
    readonly owners: Owners,
    onError: (error: unknown) => void,
  ) {
    this.receiver = new Receiver(this, onError);
  }

  /** The partitions in the order to try them: most often this pod's own first, which take no hop. */
  order(): number[] {
    const all = partitionsOf(this.queue);
    if (all.length === 1) return all;
    const start = Math.floor(Math.random() * all.length);
    const rotated = [...all.slice(start), ...all.slice(0, start)];
    if (Math.random() * RANDOM_START_EVERY < 1) return rotated;
    const local = rotated.filter((partition) => this.owners.isLocal(this.queue, partition));
    return [...local, ...rotated.filter((partition) => !local.includes(partition))];
  }

  handleOf(partition: number, { id, secret }: Receipt): string {
    return `1.${this.queue.id.slice(0, 8)}.${partition}.${id}.${secret}`;
  }

  receiptIn(handle: string): Placed<Receipt> {
    const [, queue, partition, id = '', secret = ''] = HANDLE.exec(handle) ?? [];
    if (queue === this.queue.id.slice(0, 8) && Number(partition) < this.queue.settings.Partitions)
      return { partition: Number(partition), id, secret };
    throw new SqsError(
      'ReceiptHandleIsInvalid',
      `The input receipt handle "${handle.slice(0, MAX_QUOTED_LENGTH)}" is not a valid receipt handle.`,
    );
  }

  /** For messages that may go anywhere. A full partition is passed over. */
  async sendAnywhere(drafts: Draft[]): Promise<Result<Accepted>[]> {
    let refusal: unknown;
    for (const partition of this.order()) {
      try {
        return await this.owners.partition(this.queue, partition, 'send', drafts);
      } catch (error) {
        if (!isNamed(error, 'RequestThrottled')) throw error;
        refusal = error;
      }
    }
    throw refusal;
  }

  /** One call for each partition. If some fail and others do not, the failure is told for each of their entries. */
  async scatter<T, R>(
    entries: Placed<T>[],
    call: (partition: number, part: T[]) => Promise<Result<R>[]>,
  ): Promise<Result<R>[]> {
    const partitions = [...new Set(entries.map(({ partition }) => partition))];
    const parts = partitions.map((partition) => entries.filter((entry) => entry.partition === partition));
    const outcomes = await Promise.allSettled(
      partitions.map((partition, index) => call(partition, parts[index] ?? [])),
    );
    const [first] = outcomes;
    if (first?.status === 'rejected' && outcomes.every(({ status }) => status === 'rejected'))
      throw first.reason;
    return entries.map((entry): Result<R> => {
      const index = partitions.indexOf(entry.partition);
      const outcome = outcomes[index];
      const result =
        outcome?.status === 'fulfilled' ? outcome.value[parts[index]?.indexOf(entry) ?? 0] : undefined;
      if (result) return result;
      const reason: unknown = outcome?.status === 'rejected' && outcome.reason;
      return {
        error:
          reason instanceof SqsError
            ? reason.fault
            : { name: 'ServiceUnavailable', message: 'A partition did not answer. Try again.' },
      };
    });
  }

  async depth(): Promise<Depth> {
    const parts = await Promise.all(
      partitionsOf(this.queue).map((partition) => this.owners.partition(this.queue, partition, 'depth')),
    );
    return parts.reduce((a, b) => ({
      visible: a.visible + b.visible,
      inFlight: a.inFlight + b.inFlight,
      delayed: a.delayed + b.delayed,
      oldestSeconds: Math.max(a.oldestSeconds, b.oldestSeconds),
    }));
  }
}
