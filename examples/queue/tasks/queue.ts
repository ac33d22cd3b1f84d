import { randomUUID } from 'node:crypto';
import { arnOf, type Settings } from '../model.js';
import type { TaskStatus } from '../owner/tasks.js';
import { Batcher } from './batcher.js';
import { Connection, retrying, type ConnectionOptions } from './connection.js';
import { TaskWorker, type TaskHandler, type WorkerOptions } from './worker.js';

const RETRY_FOR_MS = 60_000;

export interface SubmitOptions {
  /** From -100 to 100. Each step counts as `AgeingSeconds` of waiting. */
  priority?: number;
  runAt?: Date;
  /** While a task of this tenant with this key has yet to start, it stands for this one too, with its own payload. */
  key?: string;
  /** Tenants with tasks waiting get equal turns. */
  tenant?: string;
  /** How long to go on trying while the queue is full or away. The default is 60,000. */
  timeoutMs?: number;
}

/** SQS forbids these two, which JSON.stringify leaves as they are. */
function asBody(payload: unknown): string {
  return JSON.stringify(payload ?? null).replace(
    /[\ufffe\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16)}`,
  );
}

/** Tasks with JSON payloads and results, on one standard queue. */
export class TaskQueue<Payload = unknown, Result = unknown> {
  private readonly connection: Connection;
  private readonly submissions: Batcher<{ TaskId: string; Coalesced: boolean }>;

  constructor(
    readonly name: string,
    options: ConnectionOptions,
  ) {
    this.connection = new Connection(options);
    this.submissions = new Batcher(this.connection, 'ShardSetTasks.SubmitTasks', name);
  }

  /** Creates the queue, and NAME-dead for its dead letters, unless they exist with these settings. */
  async create({
    maxAttempts = 5,
    ...settings
  }: { maxAttempts?: number } & Partial<Omit<Settings, 'RedrivePolicy'>> = {}): Promise<void> {
    const dead = `${this.name}-dead`;
    const RedrivePolicy = JSON.stringify({ deadLetterTargetArn: arnOf(dead), maxReceiveCount: maxAttempts });
    const Attributes = {
      ...Object.fromEntries(Object.entries(settings).map(([name, value]) => [name, `${value}`])),
      RedrivePolicy,
    };
    await this.call('AmazonSQS.CreateQueue', {
      QueueName: dead,
      Attributes: { MessageRetentionPeriod: '1209600' },
    });
    await this.call('AmazonSQS.CreateQueue', { QueueName: this.name, Attributes });
  }

  /** Resolves once the task is durable. A full queue makes it wait, and then throw `RequestThrottled`. */
  async submit(payload: Payload, options: SubmitOptions = {}): Promise<{ id: string; coalesced: boolean }> {
    const { priority, runAt, key, tenant, timeoutMs = RETRY_FOR_MS } = options;
    if (runAt && Number.isNaN(runAt.getTime())) throw new RangeError('runAt is an invalid date');
    const MessageBody = asBody(payload);
    // The id makes a repeat add nothing.
    const entry = {
      MessageBody,
      RequestId: randomUUID(),
      Priority: priority,
      RunAt: runAt?.getTime(),
      Key: key,
      Tenant: tenant,
    };
    const { TaskId, Coalesced } = await retrying(
      () => this.submissions.add(entry, Buffer.byteLength(MessageBody)),
      timeoutMs,
    );
    return { id: TaskId, coalesced: Coalesced };
  }

  async status(id: string): Promise<Omit<TaskStatus, 'result'> & { result?: Result }> {
    const { result, ...status } = await this.call<TaskStatus>('ShardSetTasks.GetTask', {
      QueueUrl: this.name,
      TaskId: id,
    });
    return result === undefined ? status : { ...status, result: JSON.parse(result) as Result };
  }

  work(handler: TaskHandler<Payload, Result>, options: WorkerOptions = {}): TaskWorker<Payload, Result> {
    return new TaskWorker(this.connection, this.name, handler, options);
  }

  close(): void {
    this.connection.close();
  }

  private call<Answer>(target: string, input: object): Promise<Answer> {
    return retrying(() => this.connection.call<Answer>(target, input), RETRY_FOR_MS);
  }
}
