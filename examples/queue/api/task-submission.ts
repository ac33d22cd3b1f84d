// From an entry of SubmitTasks to a task in its partition.
import { randomUUID } from 'node:crypto';
import { invalid, isNamed, SqsError, type Result } from '../errors.js';
import {
  hashOf,
  MAX_AHEAD_SECONDS,
  MAX_VISIBILITY_SECONDS,
  partitionFor,
  TASK_ATTRIBUTES,
  taskId,
  withTaskAttributes,
  type Draft,
  type Placed,
  type Queue,
} from '../model.js';
import type { TaskRequest } from '../owner/requests.js';
import type { ScheduleDefinition } from '../owner/schedules.js';
import type { Accepted } from '../owner/sending.js';
import type { EntryAction } from './action.js';
import { readContent } from './content.js';
import { readToken, type Input } from './input.js';
import { checkBatchSize } from './message-actions.js';
import type { QueueGate } from './queue-gate.js';

export const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
/** No lone surrogates: they all have the same UTF-8, so two different ids could get one hash. */
const REQUEST_ID = /^\P{Surrogate}{1,256}$/u;

type Reservation = Placed<TaskRequest>;
type Submission = Placed<Draft & { reservation?: Reservation }>;

export function checkStandard({ settings }: Queue): void {
  if (settings.FifoQueue) throw invalid('Tasks need a standard queue.');
}

/** What a single task and a schedule's tasks have in common. */
export function readTemplate(input: Input): ScheduleDefinition['template'] {
  const attributes = {
    name: readToken(input, 'Name'),
    timeLimitSeconds: input.whole('TimeLimitSeconds', 1, MAX_VISIBILITY_SECONDS),
  };
  return {
    ...withTaskAttributes(readContent(input), attributes),
    group: readToken(input, 'Tenant'),
    priority: input.whole('Priority', -100, 100) ?? 0,
  };
}

function readRequestUuid(input: Input): string {
  const id = input.optionalText('RequestId', REQUEST_ID, '1 to 256 characters') ?? randomUUID();
  return UUID.test(id) ? id : hashOf(id).replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');
}

function read(input: Input, { queue, owners }: QueueGate): Submission {
  checkStandard(queue);
  const uuid = readRequestUuid(input);
  const { content, bytes, group, priority } = readTemplate(input);
  const givenKey = input.optionalText('Key', /^.{1,256}$/su, '1 to 256 characters');
  const replaces = input.flag('Replace');
  if (replaces && givenKey === undefined) throw invalid('Replace needs a Key.');
  const runAt = input.whole('RunAt', 0, owners.now() + MAX_AHEAD_SECONDS * 1000);
  // The key includes the tenant and the name, so that only tasks that share both are coalesced.
  const name = content.attributes?.[TASK_ATTRIBUTES.name]?.StringValue;
  const key = givenKey && `${group ?? ''}${name === undefined ? '' : `\n${name}`} ${givenKey}`;
  const attributes = Object.entries(content.attributes ?? {}).sort(([a], [b]) => (a < b ? -1 : 1));
  // The trace is left out, since a retry may have its own.
  const fields = [uuid, content.body, attributes, group, priority, key, replaces, runAt];
  const fingerprint = hashOf(JSON.stringify(fields)).slice(0, 16);
  const [partition, home] = [partitionFor(queue, key ?? uuid), partitionFor(queue, uuid)];
  const needsReservation = partition !== home && input.has('RequestId');
  return {
    id: taskId(partition, uuid),
    content,
    bytes,
    group,
    task: { priority, key, fingerprint },
    runAt,
    replaces,
    partition,
    reservation: needsReservation ? { id: taskId(home, uuid), fingerprint, partition: home } : undefined,
  };
}

/** One result for each entry, in order. */
async function reserve(
  entries: Submission[],
  gate: QueueGate,
  needsNewOwner: boolean,
): Promise<Result<{ isNew: boolean }>[]> {
  const wanted = entries.flatMap(({ reservation }) => reservation ?? []);
  const results = await gate.scatter<TaskRequest, { isNew: boolean }>(wanted, (partition, part) =>
    gate.owners.partition(gate.queue, partition, 'reserveRequests', part).catch((error: unknown) => {
      // An owner of 0.1.0 cannot reserve ids. A task that needs nothing new goes ahead without a reservation.
      if (!needsNewOwner && isNamed(error, 'ServiceUnavailable')) return part.map(() => ({ isNew: false }));
      throw error;
    }),
  );
  return entries.map(({ reservation }) => (reservation && results.shift()) ?? { isNew: false });
}

async function run(
  entries: Submission[],
  gate: QueueGate,
  needsNewOwner: boolean,
): Promise<Result<Accepted>[]> {
  const { owners, queue } = gate;
  const reserved = await reserve(entries, gate, needsNewOwner);
  const release = (refused: Submission[]): Promise<unknown> =>
    gate.scatter<TaskRequest, object>(
      refused.flatMap((entry) => {
        const result = reserved[entries.indexOf(entry)];
        return entry.reservation && result && !result.error && result.isNew ? entry.reservation : [];
      }),
      (partition, part) => owners.partition(queue, partition, 'releaseRequests', part),
    );
  const allowed = entries.filter((_, index) => !reserved[index]?.error);
  const sent = await gate.scatter<Submission, Accepted>(allowed, async (partition, part) => {
    const method = needsNewOwner ? 'submit' : 'send';
    const results = await owners.partition(queue, partition, method, part).catch(async (error: unknown) => {
      // After any other error, the tasks may be there.
      if (error instanceof SqsError) await release(part);
      throw error;
    });
    await release(part.filter((_, index) => results[index]?.error));
    return results;
  });
  return reserved.flatMap((result) => (result.error ? result : sent.splice(0, 1)));
}

/** Version 1 is also served by an owner of 0.1.0, as far as it can. Version 2 is refused by one. */
export function submitting(version: 1 | 2): EntryAction<Submission, Accepted> {
  return {
    read,
    checkBatch: checkBatchSize,
    run: (entries, gate) => run(entries, gate, version === 2 || entries.some(({ replaces }) => replaces)),
    describe: ({ id, coalesced = false }) => ({ TaskId: id, Coalesced: coalesced }),
  };
}
