// What ends a task's attempt, and what can be asked about a task.
import { resultOf, SqsError, type Result } from '../errors.js';
import type { Message, Receipt, Settings } from '../model.js';
import type { Outcome, Partition } from './partition.js';
import { deadLetter, heldBy, isExhausted } from './receiving.js';

export interface TaskStatus {
  state: 'scheduled' | 'queued' | 'running' | 'retrying' | Outcome['state'];
  attempts: number;
  /** When a scheduled or retrying task is due. */
  runAt?: number;
  finishedAt?: number;
  /** Of the latest attempt that failed. */
  error?: string;
  result?: string;
}

/** Doubles with each attempt, and falls in the upper half of that, so that tasks which failed together spread out. */
export function retryDelayMs(
  { RetryBaseSeconds, RetryMaxSeconds }: Settings,
  attempts: number,
  random: number,
): number {
  return Math.round(Math.min(RetryMaxSeconds, RetryBaseSeconds * 2 ** (attempts - 1)) * 500 * (1 + random));
}

/** Ends the attempt, unless this is a repeat of the call that did. */
function ending(
  partition: Partition,
  receipt: Receipt,
  state: Outcome['state'],
  end: (message: Message) => void,
): Result<object> {
  return resultOf(() => {
    const message = heldBy(partition, receipt);
    const outcome = partition.outcomes.get(receipt.id);
    if (message) end(message);
    else if (outcome?.secret !== receipt.secret || outcome.state !== state)
      throw new SqsError('MessageNotInflight', 'The task is no longer held under this receipt handle.');
    return {};
  });
}

export function complete(partition: Partition, entries: (Receipt & { result?: string })[]): Result<object>[] {
  return entries.map((entry) =>
    ending(partition, entry, 'succeeded', (message) => partition.finish(message, 'succeeded', entry.result)),
  );
}

export function fail(
  partition: Partition,
  entries: (Receipt & { error: string; isPermanent: boolean })[],
): Result<object>[] {
  const { settings, shard, messages } = partition;
  return entries.map((entry) =>
    ending(partition, entry, 'dead', (message) => {
      if (message.task) message.task = { ...message.task, error: entry.error };
      if (settings.RedrivePolicy && (entry.isPermanent || isExhausted(partition, message)))
        return deadLetter(partition, message);
      message.visibleAt = shard.now() + retryDelayMs(settings, message.receives, Math.random());
      message.receipt = undefined;
      messages.save(message);
    }),
  );
}

export async function status({ messages, outcomes }: Partition, id: string): Promise<TaskStatus> {
  const message = messages.get(id);
  if (message?.task && !message.move) {
    const known = { attempts: message.receives, error: message.task.error };
    if (!messages.hidden.has(message)) return { state: 'queued', ...known };
    if (message.receipt) return { state: 'running', ...known };
    return { state: message.receives > 0 ? 'retrying' : 'scheduled', runAt: message.visibleAt, ...known };
  }
  const outcome = outcomes.get(id);
  if (!outcome)
    throw new SqsError(
      'ResourceNotFoundException',
      'The queue has no such task, or no longer keeps its status.',
    );
  const { state, attempts, error, at: finishedAt } = outcome;
  return {
    state,
    attempts,
    error,
    finishedAt,
    result: state === 'succeeded' ? await outcomes.payloadOf(id) : undefined,
  };
}
