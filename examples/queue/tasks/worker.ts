import { setMaxListeners } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { MAX_MESSAGE_BYTES } from '../model.js';
import { Batcher } from './batcher.js';
import { QueueError, retrying, type Connection } from './connection.js';

const MAX_RECEIVED = 10;
/** The visibility began before the answer came, so the worker counts on less than all of it. */
const USABLE_SHARE = 0.85;

/** Throw it from a handler to send the task straight to the dead-letter queue. */
export class PermanentError extends Error {
  override readonly name = 'PermanentError';
}

export interface Task<Payload> {
  id: string;
  payload: Payload;
  /** From 1. */
  attempt: number;
  tenant: string | undefined;
  /** Fires when heartbeats have failed, so that another worker may have the task. */
  readonly signal: AbortSignal;
}

export type TaskHandler<Payload, Result> = (task: Task<Payload>) => Result | Promise<Result>;

export interface WorkerOptions {
  /** Tasks at a time. The default is 10. */
  concurrency?: number;
  /** How soon a dead worker's task runs again. Heartbeats come three times as often. The default is 30. */
  leaseSeconds?: number;
  onError?: (error: unknown) => void;
}

interface Received {
  MessageId: string;
  ReceiptHandle: string;
  Body: string;
  Attributes: { ApproximateReceiveCount: string; MessageGroupId?: string };
}

/** Runs a queue's tasks, from its construction until `stop`. */
export class TaskWorker<Payload, Result> {
  private readonly stopping = new AbortController();
  private readonly loops: Promise<void>[];
  private readonly batchers: Record<'complete' | 'fail' | 'heartbeat', Batcher>;
  private readonly leaseSeconds: number;
  private readonly onError: (error: unknown) => void;

  constructor(
    private readonly connection: Connection,
    private readonly queue: string,
    private readonly handler: TaskHandler<Payload, Result>,
    { concurrency = 10, leaseSeconds = 30, onError = console.error }: WorkerOptions,
  ) {
    if (![concurrency, leaseSeconds].every((value) => Number.isInteger(value) && value >= 1))
      throw new RangeError('concurrency and leaseSeconds must be whole numbers from 1');
    [this.leaseSeconds, this.onError] = [leaseSeconds, onError];
    this.batchers = {
      complete: new Batcher(connection, 'ShardSetTasks.CompleteTasks', queue),
      fail: new Batcher(connection, 'ShardSetTasks.FailTasks', queue),
      heartbeat: new Batcher(connection, 'AmazonSQS.ChangeMessageVisibilityBatch', queue),
    };
    setMaxListeners(0, this.stopping.signal);
    this.loops = Array.from({ length: Math.ceil(concurrency / MAX_RECEIVED) }, (_, index) =>
      this.loop(Math.min(MAX_RECEIVED, concurrency - index * MAX_RECEIVED)),
    );
  }

  /** Takes no more tasks, and resolves when those under way have ended. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all(this.loops);
  }

  /** Asks only for as many as it can start at once. */
  private async loop(slots: number): Promise<void> {
    const { signal } = this.stopping;
    const running = new Set<Promise<void>>();
    let onSlotFree = (): void => undefined;
    while (!signal.aborted) {
      // Tasks that end together free their slots together.
      if (running.size === slots)
        await new Promise<void>((resolve) => (onSlotFree = () => void setImmediate(resolve)));
      onSlotFree = () => undefined;
      for (const message of await this.receive(slots - running.size)) {
        const task: Promise<void> = this.run(message).then(() => (running.delete(task), onSlotFree()));
        running.add(task);
      }
    }
    await Promise.all(running);
  }

  private async receive(most: number): Promise<Received[]> {
    const { signal } = this.stopping;
    const input = {
      QueueUrl: this.queue,
      MaxNumberOfMessages: most,
      WaitTimeSeconds: 20,
      VisibilityTimeout: this.leaseSeconds,
      MessageSystemAttributeNames: ['ApproximateReceiveCount', 'MessageGroupId'],
    };
    try {
      return (
        (await this.connection.call<{ Messages?: Received[] }>('AmazonSQS.ReceiveMessage', input, signal))
          .Messages ?? []
      );
    } catch (error) {
      if (!signal.aborted) this.onError(error);
      await pause(500 * (1 + Math.random()), undefined, { signal }).catch(() => undefined);
      return [];
    }
  }

  private async run({ MessageId: id, ReceiptHandle, Body, Attributes }: Received): Promise<void> {
    const lost = new AbortController();
    const stopHeartbeats = this.startHeartbeats(ReceiptHandle, lost);
    const [attempt, tenant] = [Number(Attributes.ApproximateReceiveCount), Attributes.MessageGroupId];
    let report: () => Promise<unknown>;
    try {
      const task = {
        ...{ id, payload: payloadIn<Payload>(Body), attempt, tenant },
        get signal(): AbortSignal {
          return lost.signal;
        },
      };
      const Result = JSON.stringify(await this.handler(task)) as string | undefined;
      const bytes = Buffer.byteLength(Result ?? '');
      if (bytes > MAX_MESSAGE_BYTES)
        throw new PermanentError(`the result is over ${MAX_MESSAGE_BYTES} bytes`);
      report = () => this.batchers.complete.add({ ReceiptHandle, Result }, bytes);
    } catch (error) {
      const failure = { ReceiptHandle, Error: describe(error), Permanent: error instanceof PermanentError };
      report = () => this.batchers.fail.add(failure);
    }
    // Even after a loss: the receipt is fenced, so the report counts only if nobody else has had the task.
    await retrying(report, this.leaseSeconds * 1000).catch(this.onError);
    stopHeartbeats();
  }

  private startHeartbeats(ReceiptHandle: string, lost: AbortController): () => void {
    const leaseMs = this.leaseSeconds * 1000;
    const lose = (reason: unknown): void => (stop(), lost.abort(reason));
    const expireFrom = (atMs: number): NodeJS.Timeout =>
      setTimeout(
        () => lose(new Error('the lease on the task ran out')),
        atMs + leaseMs * USABLE_SHARE - performance.now(),
      );
    let expiry: NodeJS.Timeout | undefined = expireFrom(performance.now());
    const beats = setInterval(() => {
      const sentAtMs = performance.now();
      this.batchers.heartbeat.add({ ReceiptHandle, VisibilityTimeout: this.leaseSeconds }).then(
        () => expiry && (clearTimeout(expiry), (expiry = expireFrom(sentAtMs))),
        (error: unknown) => expiry && error instanceof QueueError && !error.isRetryable && lose(error),
      );
    }, leaseMs / 3);
    const stop = (): void => {
      clearInterval(beats);
      clearTimeout(expiry);
      expiry = undefined;
    };
    return stop;
  }
}

function payloadIn<Payload>(body: string): Payload {
  try {
    return JSON.parse(body) as Payload;
  } catch {
    throw new PermanentError('the payload is not JSON');
  }
}

function describe(error: unknown): string {
  return (
    error instanceof Error ? error.message : typeof error === 'string' ? error : 'the handler threw'
  ).slice(0, 1024);
}
