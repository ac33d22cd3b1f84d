// The task layer's own actions. A worker receives, and sends heartbeats, with those of SQS.
import { randomUUID } from 'node:crypto';
import { invalid } from '../errors.js';
import {
  MAX_MESSAGE_BYTES,
  partitionFor,
  partitionOfTask,
  taskId,
  type Draft,
  type Receipt,
} from '../model.js';
import type { Accepted } from '../owner/sending.js';
import { batch, onQueue, type Action, type EntryAction } from './action.js';
import { readContent } from './content.js';
import { checkBatchSize, readReceipt, readToken, sendPlaced } from './message-actions.js';
import type { Placed } from './queue-gate.js';

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const MAX_ERROR_LENGTH = 1024;
const MAX_AHEAD_MS = 366 * 86_400_000;

const submitting: EntryAction<Placed<Draft>, Accepted> = {
  read(input, { queue, owners }) {
    if (queue.settings.FifoQueue) throw invalid('Tasks need a standard queue.');
    const uuid = input.optionalText('RequestId', UUID, 'a UUID in lower case') ?? randomUUID();
    const key = input.optionalText('Key', /^.{1,256}$/su, '1 to 256 characters');
    const group = readToken(input, 'Tenant');
    // One tenant's task must never stand in for another's.
    const task = { priority: input.whole('Priority', -100, 100) ?? 0, key: key && `${group ?? ''} ${key}` };
    const partition = partitionFor(queue, task.key ?? uuid);
    const runAt = input.whole('RunAt', 0, owners.now() + MAX_AHEAD_MS);
    return { id: taskId(partition, uuid), ...readContent(input), group, task, runAt, partition };
  },
  checkBatch: checkBatchSize,
  run: sendPlaced,
  describe: ({ id, coalesced = false }) => ({ TaskId: id, Coalesced: coalesced }),
};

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

const failing: EntryAction<Placed<Receipt & { error: string; isPermanent: boolean }>, object> = {
  read: (input, gate) => ({
    ...readReceipt(input, gate),
    error: (input.optionalText('Error') ?? '').slice(0, MAX_ERROR_LENGTH),
    isPermanent: input.flag('Permanent'),
  }),
  run: (entries, gate) =>
    gate.scatter(entries, (partition, part) => gate.owners.partition(gate.queue, partition, 'fail', part)),
};

export const TASK_ACTIONS: Record<string, Action> = {
  SubmitTasks: batch(submitting),
  CompleteTasks: batch(completing),
  FailTasks: batch(failing),
  GetTask: onQueue(({ queue, owners }, { input }) => {
    const id = input.text('TaskId', UUID, 'the id of a task');
    return owners.partition(queue, partitionOfTask(queue, id), 'status', id);
  }),
};
