// Request ids of tasks: a repeat adds nothing, and another task under the same id is refused.
import { invalid, resultOf, type Result } from '../errors.js';
import type { Partition, RequestRow } from './partition.js';

const MAX_REQUESTS = 200_000;

export interface TaskRequest {
  id: string;
  /** A hash of the body and the options. Tasks of 0.1.0 lack it. */
  fingerprint: string | undefined;
}

/** The earlier request with this id, if there is one since the latest purge. */
export function earlierRequest(partition: Partition, id: string): Partial<RequestRow> | undefined {
  const { messages, outcomes, requests } = partition;
  const message = messages.get(id);
  if (message) return { fingerprint: message.task?.fingerprint };
  return [outcomes.get(id), requests.get(id)].find((row) => row && !partition.isPurged(row));
}

export function checkSameRequest(earlier: Partial<RequestRow>, fingerprint: string | undefined): void {
  if (earlier.fingerprint && fingerprint && earlier.fingerprint !== fingerprint)
    throw invalid('This RequestId was already used for a task with another body or other options.');
}

export function recordRequest(
  partition: Partition,
  { id, fingerprint }: TaskRequest,
  coalescedWith?: string,
): void {
  partition.requests.set(id, { fingerprint, sequence: partition.nextSequence(), coalescedWith });
  partition.requests.sweep(1, MAX_REQUESTS);
}

/**
 * A task with a key lives in its key's partition. So its request id is first reserved in the id's own partition, where
 * a second use of the id is noticed whatever its key.
 */
export function reserveRequests(partition: Partition, entries: TaskRequest[]): Result<{ isNew: boolean }>[] {
  return entries.map((entry) =>
    resultOf(() => {
      const earlier = earlierRequest(partition, entry.id);
      if (earlier) checkSameRequest(earlier, entry.fingerprint);
      else recordRequest(partition, entry);
      return { isNew: !earlier };
    }),
  );
}

/** Frees the ids of tasks that were refused. */
export function releaseRequests({ requests }: Partition, entries: TaskRequest[]): Result<object>[] {
  return entries.map(({ id, fingerprint }) => {
    if (requests.get(id)?.fingerprint === fingerprint) requests.delete(id);
    return {};
  });
}
