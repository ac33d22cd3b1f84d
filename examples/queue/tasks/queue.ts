import { randomUUID } from 'node:crypto';
import type { ScheduleDescription } from '../api/task-schedules.js';
import { arnOf, type Settings } from '../model.js';
import type { TaskStatus } from '../owner/tasks.js';
import { Batcher } from './batcher.js';
import { Connection, retrying, type ConnectionOptions } from './connection.js';
import type { TaskHandlers } from './runner.js';
import { TaskWorker, type WorkerOptions } from './worker.js';

const RETRY_FOR_MS = 60_000;
/** At least what a task's name and time limit add to its size. */
const ATTRIBUTE_BYTES = 256;

export interface TaskOptions {
  /** Chooses the handler, in a worker that has several. */
  name?: string;
  /** From -100 to 100. Each step counts as `AgeingSeconds` of waiting. */
  priority?: number;
  /** Tenants with tasks waiting take turns, by their weights. */
  tenant?: string;
  /** For each attempt. It takes the place of the worker's limit. */
  timeLimitSeconds?: number;
}

export interface SubmitOptions extends TaskOptions {
  /** The caller's own id. The same task again adds nothing, and another with this id is refused. */
  requestId?: string;
  runAt?: Date;
  /** While a task with this key, tenant and name has yet to start, this one is merged into it. */
  key?: string;
  /** With `key`: the task that waits gets this payload in place of its own. */
  replace?: boolean;
  /** How long to go on trying while the queue is full or away. The default is 60,000. */
  timeoutMs?: number;
}

export interface ScheduleOptions extends TaskOptions {
  /** Five fields, six with seconds first, or a word such as `@daily`. */
  cron: string;
  /** The default is UTC. */
  timeZone?: string;
  /** A missed occurrence still gets its task for this long. The default is 86,400. */
  catchUpSeconds?: number;
}

export interface ScheduleStatus<Payload> extends ScheduleOptions {
  id: string;
  payload: Payload;
  /** Absent when the pattern has no more occurrences. */
  nextAt?: Date;
  last?: { at: Date; taskId: string };
  /** The latest span whose occurrences were past `catchUpSeconds`. */
  skipped?: { from: Date; until: Date };
  /** Why an occurrence that is due has no task yet. */
  error?: string;
}

interface Submitted {
  TaskId: string;
  Coalesced: boolean;
}

function taskFields({ name, priority, tenant, timeLimitSeconds }: TaskOptions): object {
  return { Name: name, Priority: priority, Tenant: tenant, TimeLimitSeconds: timeLimitSeconds };
}

/** JSON would turn NaN and Infinity into null, which the service takes for an option that was not given. */
function checkNumbers(options: object): void {
  for (const [name, value] of Object.entries(options))
    if (name !== 'timeoutMs' && typeof value === 'number' && !Number.isFinite(value))
      throw new RangeError(`${name} must be a whole number, not ${value}`);
}

function scheduleIn<Payload>(description: ScheduleDescription): ScheduleStatus<Payload> {
  const { NextAt, LastAt, LastTaskId = '', Skipped } = description;
  return {
    id: description.ScheduleName,
    payload: parseOrKeep(description.MessageBody) as Payload,
    cron: description.Cron,
    timeZone: description.TimeZone,
    catchUpSeconds: description.CatchUpSeconds,
    name: description.Name,
    priority: description.Priority,
    tenant: description.Tenant,
    timeLimitSeconds: description.TimeLimitSeconds,
    nextAt: NextAt === undefined ? undefined : new Date(NextAt),
    last: LastAt === undefined ? undefined : { at: new Date(LastAt), taskId: LastTaskId },
    skipped: Skipped && { from: new Date(Skipped.From), until: new Date(Skipped.Until) },
    error: description.Error,
  };
}

/** Another client may have set a body that is not JSON, which must not hide the other schedules. */
function parseOrKeep(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return body;
  }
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
  /** Tasks that need nothing new go by the action that pods of 0.1.0 have too. */
  private readonly submissions: Record<'v1' | 'v2', Batcher<Submitted>>;
  /** The latest replacing submit under way for each key. The next waits for it, so that the last call wins. */
  private readonly replacing = new Map<string, Promise<unknown>>();

  constructor(
    readonly name: string,
    options: ConnectionOptions,
  ) {
    this.connection = new Connection(options);
    this.submissions = {
      v1: new Batcher(this.connection, 'ShardSetTasks.SubmitTasks', name),
      v2: new Batcher(this.connection, 'ShardSetTasks.SubmitTasksV2', name),
    };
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
    const {
      requestId,
      name,
      timeLimitSeconds,
      runAt,
      key,
      replace,
      tenant,
      timeoutMs = RETRY_FOR_MS,
    } = options;
    if (runAt && Number.isNaN(runAt.getTime())) throw new RangeError('runAt is an invalid date');
    checkNumbers(options);
    const MessageBody = asBody(payload);
    const entry = {
      MessageBody,
      // The id makes a repeat add nothing.
      RequestId: requestId ?? randomUUID(),
      RunAt: runAt?.getTime(),
      Key: key,
      Replace: replace,
      ...taskFields(options),
    };
    const isV2 = [requestId, name, timeLimitSeconds, replace].some((option) => option !== undefined);
    const bytes = Buffer.byteLength(MessageBody) + (isV2 ? ATTRIBUTE_BYTES : 0);
    const untilMs = performance.now() + timeoutMs;
    const send = (): Promise<Submitted> =>
      retrying(() => this.submissions[isV2 ? 'v2' : 'v1'].add(entry, bytes), untilMs - performance.now());
    const { TaskId, Coalesced } = await (replace
      ? this.inOrder(JSON.stringify([tenant, name, key]), send)
      : send());
    return { id: TaskId, coalesced: Coalesced };
  }

  async status(id: string): Promise<Omit<TaskStatus, 'result'> & { result?: Result }> {
    const { result, ...status } = await this.call<TaskStatus>('ShardSetTasks.GetTask', {
      QueueUrl: this.name,
      TaskId: id,
    });
    return result === undefined ? status : { ...status, result: JSON.parse(result) as Result };
  }

  /** Creates or changes the schedule with this id, which submits one task for each occurrence. */
  async setSchedule(
    id: string,
    payload: Payload,
    options: ScheduleOptions,
  ): Promise<ScheduleStatus<Payload>> {
    checkNumbers(options);
    const unfit = ['key', 'replace', 'runAt', 'requestId'].find((option) => option in options);
    if (unfit) throw new TypeError(`a schedule takes no ${unfit}: each occurrence is a task of its own`);
    return scheduleIn(
      await this.call('ShardSetTasks.SetSchedule', {
        QueueUrl: this.name,
        ScheduleName: id,
        Cron: options.cron,
        TimeZone: options.timeZone,
        CatchUpSeconds: options.catchUpSeconds,
        MessageBody: asBody(payload),
        ...taskFields(options),
      }),
    );
  }

  async listSchedules(): Promise<ScheduleStatus<Payload>[]> {
    const all: ScheduleStatus<Payload>[] = [];
    let page: { Schedules: ScheduleDescription[]; NextToken?: string } | undefined;
    do {
      page = await this.call<NonNullable<typeof page>>('ShardSetTasks.ListSchedules', {
        QueueUrl: this.name,
        NextToken: page?.NextToken,
      });
      all.push(...page.Schedules.map(scheduleIn<Payload>));
    } while (page.NextToken !== undefined);
    return all;
  }

  /** Its tasks that were already submitted stay. */
  async deleteSchedule(id: string): Promise<void> {
    await this.call('ShardSetTasks.DeleteSchedule', { QueueUrl: this.name, ScheduleName: id });
  }

  /** How many tasks the tenant starts in each of its turns, from 1, the default, to 100. */
  async setWeight(tenant: string, weight: number): Promise<void> {
    checkNumbers({ weight });
    await this.call('ShardSetTasks.SetTenantWeight', { QueueUrl: this.name, Tenant: tenant, Weight: weight });
  }

  /** Of the tenants whose weight is not 1. */
  async weights(): Promise<Record<string, number>> {
    const { Weights } = await this.call<{ Weights: { Tenant: string; Weight: number }[] }>(
      'ShardSetTasks.ListTenantWeights',
      { QueueUrl: this.name },
    );
    return Object.fromEntries(Weights.map(({ Tenant, Weight }) => [Tenant, Weight]));
  }

  work(handlers: TaskHandlers<Payload, Result>, options: WorkerOptions = {}): TaskWorker<Payload, Result> {
    return new TaskWorker(this.connection, [this.name], handlers, options);
  }

  close(): void {
    this.connection.close();
  }

  private async inOrder<T>(key: string, send: () => Promise<T>): Promise<T> {
    const sending = this.replacing.get(key)?.then(send, send) ?? send();
    this.replacing.set(key, sending);
    try {
      return await sending;
    } finally {
      if (this.replacing.get(key) === sending) this.replacing.delete(key);
    }
  }

  private call<Answer>(target: string, input: object): Promise<Answer> {
    return retrying(() => this.connection.call<Answer>(target, input), RETRY_FOR_MS);
  }
}
