// One attempt at a task: its handler, its heartbeats, its time limit, and the report of how it ended.
import { MAX_MESSAGE_BYTES, MAX_VISIBILITY_SECONDS, TASK_ATTRIBUTES, type AttributeValue } from '../model.js';
import { Batcher } from './batcher.js';
import { QueueError, retrying, type Connection } from './connection.js';
import { PermanentError, RetryError, TimeLimitError, UnknownTaskError } from './errors.js';

/** The visibility began before the answer came, so the worker counts on less than all of it. */
const USABLE_SHARE = 0.85;

export interface Task<Payload> {
  id: string;
  queue: string;
  name: string | undefined;
  payload: Payload;
  /** From 1. */
  attempt: number;
  tenant: string | undefined;
  /** For a recurring task: its schedule, and the occurrence that it stands for. */
  schedule: { name: string; at: Date } | undefined;
  /** Fires at the time limit, or when heartbeats have failed. Another worker may then have the task. */
  readonly signal: AbortSignal;
}

export type TaskHandler<Payload, Result> = (task: Task<Payload>) => Result | Promise<Result>;

/** One handler for all tasks, or one for each task name. Each of those may declare its own payload. */
export type TaskHandlers<Payload, Result> =
  | TaskHandler<Payload, Result>
  | Record<string, { handle(task: Task<Payload>): Result | Promise<Result> }['handle']>;

export interface RunOptions {
  /** How soon a dead worker's task runs again. Heartbeats come three times as often. The default is 30. */
  leaseSeconds: number;
  /** For an attempt at a task that has no limit of its own. The default and the most is 43,200. */
  timeLimitSeconds: number;
  onError: (error: unknown) => void;
}

export interface Received {
  MessageId: string;
  ReceiptHandle: string;
  Body: string;
  Attributes: { ApproximateReceiveCount: string; MessageGroupId?: string };
  MessageAttributes?: Record<string, AttributeValue | undefined>;
}

export const isDuration = (seconds: number): boolean =>
  Number.isInteger(seconds) && seconds >= 1 && seconds <= MAX_VISIBILITY_SECONDS;

const attributeOf = (message: Received, field: keyof typeof TASK_ATTRIBUTES): string | undefined =>
  message.MessageAttributes?.[TASK_ATTRIBUTES[field]]?.StringValue;

/** Runs the tasks that were received from one queue. */
export class TaskRunner<Payload, Result> {
  private readonly batchers: Record<'complete' | 'fail' | 'heartbeat', Batcher>;

  constructor(
    connection: Connection,
    readonly queue: string,
    private readonly handlers: TaskHandlers<Payload, Result>,
    private readonly options: RunOptions,
  ) {
    this.batchers = {
      complete: new Batcher(connection, 'ShardSetTasks.CompleteTasks', queue),
      fail: new Batcher(connection, 'ShardSetTasks.FailTasks', queue),
      heartbeat: new Batcher(connection, 'AmazonSQS.ChangeMessageVisibilityBatch', queue),
    };
  }

  async run(message: Received): Promise<void> {
    const { leaseSeconds, onError } = this.options;
    const { ReceiptHandle } = message;
    const ended = new AbortController();
    const stopHeartbeats = this.startHeartbeats(ReceiptHandle, ended);
    let report: () => Promise<unknown>;
    try {
      const Result = JSON.stringify(await this.handleInTime(message, ended)) as string | undefined;
      const bytes = Buffer.byteLength(Result ?? '');
      if (bytes > MAX_MESSAGE_BYTES)
        throw new PermanentError(`the result is over ${MAX_MESSAGE_BYTES} bytes`);
      report = () => this.batchers.complete.add({ ReceiptHandle, Result }, bytes);
    } catch (error) {
      const failure = {
        ReceiptHandle,
        Error: describe(error),
        Permanent: error instanceof PermanentError,
        Unhandled: error instanceof UnknownTaskError,
        RetryAfterMs: error instanceof RetryError ? error.afterMs : undefined,
      };
      if (failure.Unhandled) onError(error);
      report = () => this.batchers.fail.add(failure);
    }
    // Report even if the lease was lost: the service takes the report only if nobody else has had the task since.
    await retrying(report, leaseSeconds * 1000).catch(onError);
    stopHeartbeats();
  }

  /** Rejects at the time limit, whether or not the handler heeds its signal. */
  private async handleInTime(message: Received, ended: AbortController): Promise<Result> {
    const name = attributeOf(message, 'name');
    const handler = this.handlerFor(name);
    const schedule = attributeOf(message, 'schedule');
    const task = {
      id: message.MessageId,
      queue: this.queue,
      name,
      payload: payloadIn<Payload>(message.Body),
      attempt: Number(message.Attributes.ApproximateReceiveCount),
      tenant: message.Attributes.MessageGroupId,
      schedule:
        schedule === undefined
          ? undefined
          : { name: schedule, at: new Date(Number(attributeOf(message, 'scheduledFor'))) },
      // Node makes a signal only when it is first read.
      get signal(): AbortSignal {
        return ended.signal;
      },
    };
    const ownLimit = Number(attributeOf(message, 'timeLimitSeconds'));
    const seconds = isDuration(ownLimit) ? ownLimit : this.options.timeLimitSeconds;
    let timer: NodeJS.Timeout | undefined;
    const overdue = new Promise<never>((_, reject) => {
      timer = setTimeout(() => {
        const error = new TimeLimitError(`the task ran past its time limit of ${seconds} s`);
        reject(error);
        ended.abort(error);
      }, seconds * 1000);
    });
    try {
      return await Promise.race([overdue, handler(task)]);
    } finally {
      clearTimeout(timer);
    }
  }

  private handlerFor(name: string | undefined): TaskHandler<Payload, Result> {
    const { handlers, queue } = this;
    if (typeof handlers === 'function') return handlers;
    const handler = name !== undefined && Object.hasOwn(handlers, name) ? handlers[name] : undefined;
    if (handler) return handler.bind(handlers);
    const what = name === undefined ? 'a task with no name' : `the task name ${JSON.stringify(name)}`;
    throw new UnknownTaskError(`a worker of ${queue} has no handler for ${what}`);
  }

  private startHeartbeats(ReceiptHandle: string, lost: AbortController): () => void {
    const leaseMs = this.options.leaseSeconds * 1000;
    const lose = (reason: unknown): void => {
      stop();
      lost.abort(reason);
    };
    const expireFrom = (atMs: number): NodeJS.Timeout =>
      setTimeout(
        () => lose(new Error('the lease on the task ran out')),
        atMs + leaseMs * USABLE_SHARE - performance.now(),
      );
    let expiry: NodeJS.Timeout | undefined = expireFrom(performance.now());
    const beats = setInterval(() => {
      const sentAtMs = performance.now();
      this.batchers.heartbeat.add({ ReceiptHandle, VisibilityTimeout: this.options.leaseSeconds }).then(
        () => {
          if (!expiry) return;
          clearTimeout(expiry);
          expiry = expireFrom(sentAtMs);
        },
        (error: unknown) => {
          if (expiry && error instanceof QueueError && !error.isRetryable) lose(error);
        },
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
  const text = error instanceof Error ? error.message : error;
  return typeof text === 'string' ? text.slice(0, 1024) : 'the handler threw';
}
