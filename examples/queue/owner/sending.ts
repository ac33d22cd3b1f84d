// How messages enter a partition. Each call is safe to repeat.
import { invalid, resultOf, SqsError, type Result } from '../errors.js';
import { hashOf, type Delivery, type Draft, type Message } from '../model.js';
import type { Partition } from './partition.js';

const MAX_SEEN = 1_000_000;

export interface Accepted {
  id: string;
  sequence?: number;
  coalesced?: boolean;
}

function checkRoom({ messages, seen, settings }: Partition, count: number): void {
  if (count > 0 && messages.size + count > Math.ceil(settings.MaxDepth / settings.Partitions))
    throw new SqsError(
      'RequestThrottled',
      `The queue is at its MaxDepth of ${settings.MaxDepth}. Send again later.`,
    );
  if (count > 0 && seen.size >= MAX_SEEN)
    throw new SqsError('RequestThrottled', `A partition remembers at most ${MAX_SEEN} deduplication ids.`);
}

function deduplicationIdOf({ settings }: Partition, draft: Draft): string | undefined {
  if (!settings.FifoQueue) return undefined;
  return (
    draft.deduplicationId ?? (settings.ContentBasedDeduplication ? hashOf(draft.content.body) : undefined)
  );
}

function seenKey({ settings }: Partition, group: string | undefined, deduplicationId: string): string {
  const scope = settings.DeduplicationScope === 'messageGroup' ? group : '';
  return hashOf(`${scope} ${deduplicationId}`).slice(0, 32);
}

/** The message that already stands for this draft, if any. */
function duplicateOf(partition: Partition, draft: Draft): Accepted | undefined {
  const { messages, outcomes, seen } = partition;
  const deduplicationId = deduplicationIdOf(partition, draft);
  const sent =
    deduplicationId === undefined ? undefined : seen.get(seenKey(partition, draft.group, deduplicationId));
  const duplicate = sent && !partition.isPurged(sent) ? sent : messages.get(draft.id);
  if (duplicate) return { id: duplicate.id, sequence: duplicate.sequence };
  const outcome = draft.task && outcomes.get(draft.id);
  if (outcome && !partition.isPurged(outcome)) return { id: draft.id };
  const waiting = draft.task?.key === undefined ? undefined : messages.waitingByKey.get(draft.task.key);
  return waiting && { id: waiting.id, coalesced: true };
}

/** The task that waits runs as soon and as urgently as any that it stands for. */
function promote({ messages }: Partition, id: string, priority: number, dueAt: number): void {
  const message = messages.get(id);
  if (!message?.task || (priority <= message.task.priority && dueAt >= message.visibleAt)) return;
  message.task = { ...message.task, priority: Math.max(priority, message.task.priority) };
  message.since = message.visibleAt = Math.min(dueAt, message.visibleAt);
  messages.save(message);
}

function accept(partition: Partition, draft: Draft): Accepted {
  const { settings, messages, seen, shard } = partition;
  const { id, bytes, group, task, content } = draft;
  if (bytes > settings.MaximumMessageSize)
    throw invalid(`Message must be shorter than ${settings.MaximumMessageSize} bytes.`);
  if (task && !settings.RedrivePolicy) throw invalid('A queue needs a RedrivePolicy to take tasks.');
  const deduplicationId = deduplicationIdOf(partition, draft);
  if (settings.FifoQueue && deduplicationId === undefined)
    throw invalid(
      'The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly.',
    );

  const sentAt = shard.now();
  const visibleAt = Math.max(
    sentAt,
    draft.runAt ?? sentAt + (draft.delaySeconds ?? settings.DelaySeconds) * 1000,
  );
  const duplicate = duplicateOf(partition, draft);
  if (duplicate?.coalesced && task) promote(partition, duplicate.id, task.priority, visibleAt);
  if (duplicate) return duplicate;
  // An earlier task with this id must not lend this one its status or result.
  if (task) partition.outcomes.delete(id);
  const sequence = partition.nextSequence();
  const since = task ? visibleAt : sentAt;
  messages.save(
    { id, sequence, bytes, sentAt, since, visibleAt, receives: 0, group, deduplicationId, task },
    content,
  );
  if (deduplicationId !== undefined) seen.set(seenKey(partition, group, deduplicationId), { id, sequence });
  return { id, sequence };
}

export function send(partition: Partition, drafts: Draft[]): Result<Accepted>[] {
  checkRoom(partition, drafts.filter((draft) => !duplicateOf(partition, draft)).length);
  return drafts.map((draft) => resultOf(() => accept(partition, draft)));
}

/** A dead letter keeps its history. A redriven message begins again, and only a task keeps its id. */
function arrived(partition: Partition, from: string, { move, ...message }: Message): Message {
  const now = partition.shard.now();
  const fresh = { sequence: partition.nextSequence(), visibleAt: now, receipt: undefined };
  const born = { sentAt: now, since: now };
  if (move?.kind === 'dead')
    return { ...message, ...fresh, ...(partition.settings.FifoQueue && born), source: from };
  const id = message.task || !move ? message.id : move.id;
  return { ...message, ...fresh, ...born, id, receives: 0, firstReceivedAt: undefined, source: undefined };
}

/** Takes in as many as there is room for, in order, and returns how many that was. */
export function adopt(partition: Partition, from: string, deliveries: Delivery[]): number {
  const { messages, seen } = partition;
  for (const [index, { message, content }] of deliveries.entries()) {
    const moveId = message.move?.id ?? message.id;
    const adopted = arrived(partition, from, message);
    const present = messages.get(adopted.id);
    if (seen.get(moveId) || (present && !present.move)) continue;
    if (resultOf(() => (checkRoom(partition, 1), {})).error) return index;
    // A task can come back before its own departure has been confirmed.
    if (present) messages.delete(present);
    messages.save(adopted, content);
    seen.set(moveId, { id: adopted.id, sequence: adopted.sequence });
  }
  return deliveries.length;
}
