// The actions on a queue's recurring tasks.
import { invalid } from '../errors.js';
import { SCHEDULE_PARTITION, TASK_ATTRIBUTES } from '../model.js';
import type { Schedule } from '../owner/schedules.js';
import { onQueue, type Action } from './action.js';
import type { Input } from './input.js';
import { checkStandard, readTemplate } from './task-submission.js';

const SCHEDULE_NAME = /^[\w.:-]{1,128}$/;
/** An owner keeps every schedule in memory. */
const MAX_TEMPLATE_BYTES = 32 * 1024;
const DAY_SECONDS = 86_400;

export interface ScheduleDescription {
  ScheduleName: string;
  Cron: string;
  TimeZone: string;
  CatchUpSeconds: number;
  MessageBody: string;
  Name?: string;
  TimeLimitSeconds?: number;
  Tenant?: string;
  Priority: number;
  NextAt?: number;
  LastAt?: number;
  LastTaskId?: string;
  Skipped?: { From: number; Until: number };
  Error?: string;
}

function describe({ template, last, skipped, ...schedule }: Schedule): ScheduleDescription {
  const { body, attributes } = template.content;
  const timeLimit = attributes?.[TASK_ATTRIBUTES.timeLimitSeconds]?.StringValue;
  return {
    ScheduleName: schedule.name,
    Cron: schedule.cron,
    TimeZone: schedule.timeZone,
    CatchUpSeconds: schedule.catchUpSeconds,
    MessageBody: body,
    Name: attributes?.[TASK_ATTRIBUTES.name]?.StringValue,
    TimeLimitSeconds: timeLimit === undefined ? undefined : Number(timeLimit),
    Tenant: template.group,
    Priority: template.priority,
    NextAt: schedule.nextAt,
    LastAt: last?.at,
    LastTaskId: last?.taskId,
    Skipped: skipped && { From: skipped.from, Until: skipped.until },
    Error: schedule.error,
  };
}

function readTimeZone(input: Input): string {
  const timeZone = input.optionalText('TimeZone', /^.{1,64}$/, '1 to 64 characters') ?? 'UTC';
  try {
    new Intl.DateTimeFormat('en', { timeZone });
    return timeZone;
  } catch {
    throw invalid(`TimeZone must be a name such as Europe/Berlin, not "${timeZone}".`);
  }
}

const readName = (input: Input): string =>
  input.text('ScheduleName', SCHEDULE_NAME, '1 to 128 letters, digits and the marks _ . : -');

export const SCHEDULE_ACTIONS: Record<string, Action> = {
  SetSchedule: onQueue(async ({ queue, owners }, { input }) => {
    checkStandard(queue);
    const unfit = ['Key', 'Replace', 'RunAt', 'RequestId'].find((field) => input.has(field));
    if (unfit) throw invalid(`A schedule takes no ${unfit}: each occurrence is a task of its own.`);
    const definition = {
      name: readName(input),
      cron: input.text('Cron', /^[ -~]{1,256}$/, 'a cron pattern of up to 256 characters'),
      timeZone: readTimeZone(input),
      catchUpSeconds: input.whole('CatchUpSeconds', 10, 14 * DAY_SECONDS) ?? DAY_SECONDS,
      template: readTemplate(input),
    };
    if (definition.template.bytes > MAX_TEMPLATE_BYTES)
      throw invalid(`A schedule's task can have at most ${MAX_TEMPLATE_BYTES} bytes.`);
    return describe(await owners.partition(queue, SCHEDULE_PARTITION, 'setSchedule', definition));
  }),
  DeleteSchedule: onQueue(async ({ queue, owners }, { input }) => {
    await owners.partition(queue, SCHEDULE_PARTITION, 'deleteSchedule', readName(input));
    return {};
  }),
  ListSchedules: onQueue(async ({ queue, owners }, { input }) => {
    const after = input.optionalText('NextToken', SCHEDULE_NAME, 'one that was given out') ?? '';
    const { schedules, hasMore } = await owners.partition(queue, SCHEDULE_PARTITION, 'listSchedules', after);
    return { Schedules: schedules.map(describe), NextToken: hasMore ? schedules.at(-1)?.name : undefined };
  }),
};
