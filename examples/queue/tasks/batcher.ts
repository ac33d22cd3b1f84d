import { MAX_MESSAGE_BYTES } from '../model.js';
import { QueueError, type Connection } from './connection.js';

const MAX_ENTRIES = 10;

interface Pending {
  entry: object;
  resolve(answer: unknown): void;
  reject(error: unknown): void;
}

interface BatchAnswer {
  Successful: { Id: string }[];
  Failed: { Id: string; Code: string; Message: string; SenderFault: boolean }[];
}

/** Sends the entries that are added in one turn of the event loop as batches. */
export class Batcher<Answer = unknown> {
  private open: Pending[] = [];
  private openBytes = 0;

  constructor(
    private readonly connection: Connection,
    private readonly target: string,
    private readonly queue: string,
  ) {}

  add(entry: object, bytes = 0): Promise<Answer> {
    if (this.open.length === MAX_ENTRIES || this.openBytes + bytes > MAX_MESSAGE_BYTES) void this.flush();
    if (this.open.length === 0) setImmediate(() => void this.flush());
    this.openBytes += bytes;
    return new Promise((resolve, reject) => this.open.push({ entry, resolve, reject }));
  }

  private async flush(): Promise<void> {
    const batch = this.open;
    [this.open, this.openBytes] = [[], 0];
    if (batch.length === 0) return;
    try {
      const Entries = batch.map(({ entry }, index) => ({ ...entry, Id: `${index}` }));
      const { Successful, Failed } = await this.connection.call<BatchAnswer>(this.target, {
        QueueUrl: this.queue,
        Entries,
      });
      for (const answer of Successful) batch[Number(answer.Id)]?.resolve(answer);
      for (const { Id, Code, Message, SenderFault } of Failed)
        batch[Number(Id)]?.reject(
          new QueueError(
            Code.slice(Code.lastIndexOf('.') + 1),
            Message,
            !SenderFault || Code === 'RequestThrottled',
          ),
        );
    } catch (error) {
      for (const pending of batch) pending.reject(error);
    }
  }
}
