// The task layer's own actions. A worker receives, and sends heartbeats, with those of SQS.
import { invalid } from '../errors.js';
import {
  MAX_AHEAD_SECONDS,
  MAX_MESSAGE_BYTES,
  partitionOfTask,
  partitionsOf,
  type Placed,
  type Receipt,
} from '../model.js';
import type { Failure } from '../owner/tasks.js';
import { batch, onQueue, type Action, type EntryAction } from './action.js';
import { readToken } from './input.js';
import { readReceipt } from './message-actions.js';
import { SCHEDULE_ACTIONS } from './task-schedules.js';
import { checkStandard, submitting, UUID } from './task-submission.js';

const MAX_ERROR_LENGTH = 1024;
const MAX_WEIGHT = 100;

const completing: EntryAction<Placed<Receipt & { result?: string }>, object> = {
  read(input, gate) {
    const result = input.optionalText('Result');
    if (Buffer.byteLength(result ?? '') > MAX_MESSAGE_BYTES)
      throw invalid(`Result is over ${MAX_MESSAGE_BYTES} bytes.`);
    return { ...readReceipt(input, gate), result };
  },
  run: (entries, gate) =>
    gate.scatter(entries, (partition, part) =>
      gate.owners.partition(gate.queue, partition, 'complete', part),
    ),
};

const failing: EntryAction<Placed<Failure>, object> = {
  read: (input, gate) => ({
    ...readReceipt(input, gate),
    error: (input.optionalText('Error') ?? '').slice(0, MAX_ERROR_LENGTH),
    isPermanent: input.flag('Permanent'),
    isUnhandled: input.flag('Unhandled'),
    retryAfterMs: input.whole('RetryAfterMs', 0, MAX_AHEAD_SECONDS * 1000),
  }),
  run: (entries, gate) =>
    gate.scatter(entries, (partition, part) => gate.owners.partition(gate.queue, partition, 'fail', part)),
};

export const TASK_ACTIONS: Record<string, Action> = {
  SubmitTasks: batch(submitting(1)),
  // The same, under a name that a pod of 0.1.0 refuses. It would ignore the fields that it does not know.
  SubmitTasksV2: batch(submitting(2)),
  CompleteTasks: batch(completing),
  FailTasks: batch(failing),
  GetTask: onQueue(({ queue, owners }, { input }) => {
    const id = input.text('TaskId', UUID, 'the id of a task');
    return owners.partition(queue, partitionOfTask(queue, id), 'status', id);
  }),
  // It takes nothing, so a worker can wait on more queues than it has room for tasks.
  WaitForTasks: onQueue(async ({ queue, owners }) => ({ Ready: await owners.waitForMessages(queue) })),
  SetTenantWeight: onQueue(async ({ queue, owners }, { input }) => {
    checkStandard(queue);
    const tenant = readToken(input, 'Tenant') ?? input.lacks('Tenant');
    const weight = input.whole('Weight', 1, MAX_WEIGHT) ?? input.lacks('Weight');
    await Promise.all(
      partitionsOf(queue).map((partition) => owners.partition(queue, partition, 'setWeight', tenant, weight)),
    );
    return {};
  }),
  ListTenantWeights: onQueue(async ({ queue, owners }) => ({
    Weights: (await owners.partition(queue, 0, 'weights')).map(([Tenant, Weight]) => ({ Tenant, Weight })),
  })),
  ...SCHEDULE_ACTIONS,
};
