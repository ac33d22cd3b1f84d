import { setMaxListeners } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { MAX_VISIBILITY_SECONDS, TASK_ATTRIBUTES } from '../model.js';
import { Connection, QueueError, type ConnectionOptions } from './connection.js';
import { isDuration, TaskRunner, type Received, type RunOptions, type TaskHandlers } from './runner.js';
import { Slots } from './slots.js';

const MAX_RECEIVED = 10;
const LONG_POLL_SECONDS = 20;

export interface WorkerOptions extends Partial<RunOptions> {
  /** Tasks at a time, of all its queues together. The default is 10. */
  concurrency?: number;
}

/** Starts one worker for several queues. It has a connection of its own, which `stop` closes. */
export function startWorker<Payload = unknown, Result = unknown>(
  queues: readonly string[],
  handlers: TaskHandlers<Payload, Result>,
  options: ConnectionOptions & WorkerOptions,
): TaskWorker<Payload, Result> {
  const connection = new Connection(options);
  return new TaskWorker(connection, queues, handlers, options, () => connection.close());
}

function checkArguments(queues: readonly string[], handlers: unknown): void {
  const isName = (queue: unknown): boolean => typeof queue === 'string' && queue !== '';
  if (!Array.isArray(queues) || queues.length === 0 || !queues.every(isName))
    throw new TypeError('queues must be a list of one or more queue names');
  const all = typeof handlers === 'object' && handlers ? Object.values(handlers) : [handlers];
  if (all.length === 0 || all.some((handler) => typeof handler !== 'function'))
    throw new TypeError('handlers must be a function, or an object with a function for each task name');
}

/** Runs its queues' tasks, from its construction until `stop`. It takes only as many as it can start at once. */
export class TaskWorker<Payload, Result> {
  private readonly stopping = new AbortController();
  private readonly loops: Promise<void>[];
  private readonly running = new Set<Promise<void>>();
  private readonly slots: Slots;
  private readonly options: RunOptions;
  /** A long poll holds its slots while it waits, which with several queues would starve the others. */
  private readonly longPolls: boolean;

  constructor(
    private readonly connection: Connection,
    queues: readonly string[],
    handlers: TaskHandlers<Payload, Result>,
    {
      concurrency = 10,
      leaseSeconds = 30,
      timeLimitSeconds = MAX_VISIBILITY_SECONDS,
      onError = console.error,
    }: WorkerOptions,
    private readonly onStopped?: () => void,
  ) {
    checkArguments(queues, handlers);
    if (!Number.isInteger(concurrency) || concurrency < 1)
      throw new RangeError('concurrency must be a whole number from 1');
    for (const [name, seconds] of Object.entries({ leaseSeconds, timeLimitSeconds }))
      if (!isDuration(seconds))
        throw new RangeError(`${name} must be a whole number from 1 to ${MAX_VISIBILITY_SECONDS}`);
    this.options = { leaseSeconds, timeLimitSeconds, onError };
    this.slots = new Slots(concurrency);
    setMaxListeners(0, this.stopping.signal);
    const names = [...new Set(queues)];
    this.longPolls = names.length === 1;
    // A receive that hangs, as in a failover, then holds only its own queue's share of the slots.
    const share = Math.ceil(concurrency / names.length);
    this.loops = names.flatMap((queue) => {
      const runner = new TaskRunner(connection, queue, handlers, this.options);
      return Array.from({ length: Math.ceil(share / MAX_RECEIVED) }, (_, index) =>
        this.loop(runner, Math.min(MAX_RECEIVED, share - index * MAX_RECEIVED)),
      );
    });
  }

  /** Takes no more tasks, and resolves when those under way have ended or run out of time. */
  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all(this.loops);
    await Promise.all(this.running);
    this.onStopped?.();
  }

  private async loop(runner: TaskRunner<Payload, Result>, most: number): Promise<void> {
    const { signal } = this.stopping;
    let mayHaveTasks = false;
    while (!signal.aborted) {
      try {
        mayHaveTasks =
          this.longPolls || mayHaveTasks
            ? await this.startTasks(runner, most)
            : await this.waitForTasks(runner.queue);
      } catch (error) {
        mayHaveTasks = false;
        if (!signal.aborted) this.options.onError(error);
        await this.backOff();
      }
    }
  }

  private async waitForTasks(QueueUrl: string): Promise<boolean> {
    const { signal } = this.stopping;
    try {
      const target = 'ShardSetTasks.WaitForTasks';
      return (await this.connection.call<{ Ready: boolean }>(target, { QueueUrl }, signal)).Ready;
    } catch (error) {
      if (!(error instanceof QueueError && error.name === 'InvalidAction')) throw error;
      // A pod of 0.1.0 can only be polled.
      await this.backOff();
      return true;
    }
  }

  /** Resolves to whether there were any. */
  private async startTasks(runner: TaskRunner<Payload, Result>, most: number): Promise<boolean> {
    const { slots, running } = this;
    const held = await slots.acquire(most);
    let messages: Received[] = [];
    try {
      if (!this.stopping.signal.aborted) messages = await this.receive(runner.queue, held);
    } finally {
      slots.release(held - messages.length);
    }
    for (const message of messages) {
      const task: Promise<void> = runner.run(message).finally(() => {
        running.delete(task);
        slots.release(1);
      });
      running.add(task);
    }
    return messages.length > 0;
  }

  private async receive(QueueUrl: string, most: number): Promise<Received[]> {
    const input = {
      QueueUrl,
      MaxNumberOfMessages: most,
      WaitTimeSeconds: this.longPolls ? LONG_POLL_SECONDS : 0,
      VisibilityTimeout: this.options.leaseSeconds,
      MessageSystemAttributeNames: ['ApproximateReceiveCount', 'MessageGroupId'],
      MessageAttributeNames: Object.values(TASK_ATTRIBUTES),
    };
    // A short receive is left to finish, since the tasks of a lost response would wait out their lease.
    const signal = this.longPolls ? this.stopping.signal : undefined;
    const { Messages = [] } = await this.connection.call<{ Messages?: Received[] }>(
      'AmazonSQS.ReceiveMessage',
      input,
      signal,
    );
    return Messages;
  }

  private backOff(): Promise<void> {
    const { signal } = this.stopping;
    return pause(500 * (1 + Math.random()), undefined, { signal }).catch(() => undefined);
  }
}
