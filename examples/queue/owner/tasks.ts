// What ends a task's attempt, and what can be asked about a task.
import { resultOf, SqsError, type Result } from '../errors.js';
import type { Message, Receipt, Settings } from '../model.js';
import type { Outcome, Partition } from './partition.js';
import { deadLetter, heldBy, isExhausted } from './receiving.js';

/** How long a task waits for a worker that knows its name, as one may during a rollout. */
const UNHANDLED_GRACE_MS = 15 * 60_000;
const UNHANDLED_PAUSE_MS = 1000;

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

export interface Failure extends Receipt {
  error: string;
  isPermanent: boolean;
  /** The worker has no handler for the task's name. */
  isUnhandled?: boolean;
  /** In place of the queue's backoff. */
  retryAfterMs?: number;
}

/** Offers the task again at no cost in attempts, unless its time for that is over. Returns whether it did. */
function deferUnhandled({ settings, shard, messages }: Partition, message: Message): boolean {
  const now = shard.now();
  const unhandledAt = message.task?.unhandledAt ?? now;
  // It must have the time to become a dead letter before it expires.
  const until = Math.min(
    unhandledAt + UNHANDLED_GRACE_MS,
    message.since + settings.MessageRetentionPeriod * 500,
  );
  if (!message.task || now >= until) return false;
  const pauseMs = Math.max(UNHANDLED_PAUSE_MS, (now - unhandledAt) / 10);
  message.task = { ...message.task, unhandledAt };
  message.visibleAt = now + Math.round(pauseMs * (0.5 + Math.random() / 2));
  message.receipt = undefined;
  message.receives--;
  messages.save(message);
  return true;
}

export function fail(partition: Partition, entries: Failure[]): Result<object>[] {
  const { settings, shard, messages } = partition;
  return entries.map(({ error, isPermanent, isUnhandled, retryAfterMs, ...receipt }) =>
    ending(partition, receipt, 'dead', (message) => {
      if (message.task) message.task = { ...message.task, error };
      if (isUnhandled && deferUnhandled(partition, message)) return;
      if (message.task) message.task.unhandledAt = undefined;
      partition.count('failed');
      if (settings.RedrivePolicy && (isPermanent || isUnhandled || isExhausted(partition, message)))
        return deadLetter(partition, message);
      message.visibleAt =
        shard.now() + (retryAfterMs ?? retryDelayMs(settings, message.receives, Math.random()));
      // As with `runAt`, its age counts from then, so that it does not expire while it waits.
      if (retryAfterMs !== undefined && message.task) message.since = message.visibleAt;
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
    const hasBeenTried = message.receives > 0 || message.task.unhandledAt !== undefined;
    return { state: hasBeenTried ? 'retrying' : 'scheduled', runAt: message.visibleAt, ...known };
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
