// A FIFO batch is refused whole for a fault in any entry. Stored in part, it would be out of order once the rest was sent again.
import { invalid, SqsError } from '../errors.js';
import type { Draft, Queue, Settings } from '../model.js';
import type { BatchEntry } from './action.js';
import type { Directory } from './directory.js';

function faultOf({ deduplicationId, bytes }: Draft, settings: Settings): SqsError | undefined {
  if (deduplicationId === undefined && !settings.ContentBasedDeduplication)
    return invalid(
      'The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly.',
    );
  if (bytes > settings.MaximumMessageSize)
    return invalid(`Message must be shorter than ${settings.MaximumMessageSize} bytes.`);
  return undefined;
}

function refusal(id: string, { name, message }: SqsError): SqsError {
  // SQS has MissingParameter for a message that is sent alone, but not for one in a batch.
  return new SqsError(
    name === 'MissingParameter' ? 'InvalidParameterValue' : name,
    `${message} (Entry ${id}. No entry was stored.)`,
  );
}

export async function checkFifoBatch(
  batch: BatchEntry<Draft>[],
  queue: Queue,
  directory: Directory,
): Promise<void> {
  const drafts = batch.map((each) => {
    if (each.error) throw refusal(each.id, each.error);
    return each;
  });
  if (!drafts.some(({ entry }) => faultOf(entry, queue.settings))) return;
  // This pod's copy of the settings may be old, so it is never the only reason to refuse.
  const { settings } = (await directory.refresh(queue.name)).queue;
  for (const { id, entry } of drafts) {
    const fault = faultOf(entry, settings);
    if (fault) throw refusal(id, fault);
  }
}
