// How messages enter a partition. Each call is safe to repeat.
import { invalid, resultOf, SqsError, type Result } from '../errors.js';
import { hashOf, type Delivery, type Draft, type Message } from '../model.js';
import { checkAcceptable } from '../settings.js';
import type { Partition } from './partition.js';
import { checkSameRequest, earlierRequest, recordRequest } from './requests.js';

const MAX_SEEN = 1_000_000;

export interface Accepted {
  id: string;
  sequence?: number;
  coalesced?: boolean;
}

/** Why the partition cannot take that many more messages, if it cannot. */
function whyFull({ messages, seen, settings }: Partition, count: number): string | undefined {
  if (count === 0) return undefined;
  if (messages.size + count > Math.ceil(settings.MaxDepth / settings.Partitions))
    return `The queue is at its MaxDepth of ${settings.MaxDepth}. Send again later.`;
  return seen.size >= MAX_SEEN ? `A partition remembers at most ${MAX_SEEN} deduplication ids.` : undefined;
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

/** The answer that this draft got before, if it is a repeat. */
function earlierAnswer(
  partition: Partition,
  draft: Draft,
): (Accepted & { fingerprint?: string }) | undefined {
  if (draft.task) {
    const earlier = earlierRequest(partition, draft.id);
    const { coalescedWith, fingerprint } = earlier ?? {};
    return earlier && { id: coalescedWith ?? draft.id, coalesced: coalescedWith !== undefined, fingerprint };
  }
  const deduplicationId = deduplicationIdOf(partition, draft);
  const sent =
    deduplicationId === undefined
      ? undefined
      : partition.seen.get(seenKey(partition, draft.group, deduplicationId));
  const duplicate = sent && !partition.isPurged(sent) ? sent : partition.messages.get(draft.id);
  return duplicate && { id: duplicate.id, sequence: duplicate.sequence };
}

function waitingWithKey({ messages }: Partition, { task }: Draft): Message | undefined {
  return task?.key === undefined ? undefined : messages.waitingByKey.get(task.key);
}

/** Merges the draft into the waiting task, which gets the earlier time and the higher priority of the two. */
function coalesce(partition: Partition, waiting: Message, draft: Draft, dueAt: number): Accepted {
  const { id, task, content, bytes, replaces } = draft;
  if (task && waiting.task && task.priority > waiting.task.priority)
    waiting.task = { ...waiting.task, priority: task.priority };
  waiting.visibleAt = Math.min(dueAt, waiting.visibleAt);
  waiting.since = Math.min(dueAt, waiting.since);
  if (replaces) partition.messages.replaceContent(waiting, content, bytes);
  else partition.messages.save(waiting);
  // Else a late repeat would run as a task of its own, or undo a later payload.
  recordRequest(partition, { id, fingerprint: task?.fingerprint }, waiting.id);
  partition.count('coalesced');
  return { id: waiting.id, coalesced: true };
}

function checkDraft(partition: Partition, draft: Draft): void {
  checkAcceptable(partition.settings, draft);
  if (partition.settings.FifoQueue && deduplicationIdOf(partition, draft) === undefined)
    throw invalid(
      'The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly',
    );
}

function accept(partition: Partition, draft: Draft): Accepted {
  const { settings, messages, seen, shard } = partition;
  const { id, bytes, group, content } = draft;
  checkDraft(partition, draft);
  const deduplicationId = deduplicationIdOf(partition, draft);
  const earlier = earlierAnswer(partition, draft);
  if (earlier) {
    checkSameRequest(earlier, draft.task?.fingerprint);
    return earlier;
  }

  const sentAt = shard.now();
  const visibleAt = Math.max(
    sentAt,
    draft.runAt ?? sentAt + (draft.delaySeconds ?? settings.DelaySeconds) * 1000,
  );
  // An earlier task with this id must not lend this one its status or result.
  if (draft.task) partition.outcomes.delete(id);
  const waiting = waitingWithKey(partition, draft);
  if (waiting) return coalesce(partition, waiting, draft, visibleAt);
  const sequence = partition.nextSequence();
  const task = draft.task && { ...draft.task, serial: sequence };
  const since = task ? visibleAt : sentAt;
  messages.save(
    { id, sequence, bytes, sentAt, since, visibleAt, receives: 0, group, deduplicationId, task },
    content,
  );
  if (deduplicationId !== undefined) seen.set(seenKey(partition, group, deduplicationId), { id, sequence });
  partition.count('sent');
  return { id, sequence };
}

export function send(partition: Partition, drafts: Draft[]): Result<Accepted>[] {
  // The sending pod checked a FIFO batch too, but by a copy of the settings that may be old.
  if (partition.settings.FifoQueue) for (const draft of drafts) checkDraft(partition, draft);
  const added = drafts.filter(
    (draft) => !earlierAnswer(partition, draft) && !waitingWithKey(partition, draft),
  );
  const full = whyFull(partition, added.length);
  if (full) throw new SqsError('RequestThrottled', full);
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
  const task = message.task && { ...message.task, unhandledAt: undefined };
  return {
    ...message,
    ...fresh,
    ...born,
    id,
    task,
    receives: 0,
    firstReceivedAt: undefined,
    source: undefined,
  };
}

/** Takes in as many as there is room for, in order, and returns how many that was. */
export function adopt(partition: Partition, from: string, deliveries: Delivery[]): number {
  const { messages, seen } = partition;
  for (const [index, { message, content }] of deliveries.entries()) {
    const moveId = message.move?.id ?? message.id;
    const adopted = arrived(partition, from, message);
    // Callers choose request ids, so two tasks that meet here may have the same id. The newcomer gets another.
    const holder = messages.get(adopted.id);
    if (holder && holder.task?.serial !== adopted.task?.serial)
      adopted.id = adopted.id.slice(0, 2) + moveId.slice(2);
    const present = messages.get(adopted.id);
    if (seen.get(moveId) || (present && !present.move)) continue;
    if (whyFull(partition, 1)) return index;
    // A task can come back before its own departure has been confirmed.
    if (present) messages.delete(present);
    messages.save(adopted, content);
    seen.set(moveId, { id: adopted.id, sequence: adopted.sequence });
  }
  return deliveries.length;
}
