// A FIFO batch is refused whole for a fault in any entry. Stored in part, it would be out of order once the rest was sent again.
import { invalid, type SqsError } from '../errors.js';
import type { Draft, Queue, Settings } from '../model.js';
import type { BatchEntry } from './action.js';
import type { Directory } from './directory.js';

function faultOf({ deduplicationId, bytes }: Draft, settings: Settings): SqsError | undefined {
  if (deduplicationId === undefined && !settings.ContentBasedDeduplication)
    return invalid(
      'The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly',
    );
  if (bytes > settings.MaximumMessageSize)
    return invalid(
      `One or more parameters are invalid. Reason: Message must be shorter than ${settings.MaximumMessageSize} bytes.`,
    );
  return undefined;
}

export async function checkFifoBatch(
  batch: BatchEntry<Draft>[],
  queue: Queue,
  directory: Directory,
): Promise<void> {
  const drafts = batch.map((each) => {
    // SQS has MissingParameter for a message that is sent alone, but not for one in a FIFO batch.
    if (each.error) throw each.error.name === 'MissingParameter' ? invalid(each.error.message) : each.error;
    return each.entry;
  });
  if (!drafts.some((draft) => faultOf(draft, queue.settings))) return;
  // This pod's copy of the settings may be old, so it is never the only reason to refuse.
  const { settings } = (await directory.refresh(queue.name)).queue;
  for (const draft of drafts) {
    const fault = faultOf(draft, settings);
    if (fault) throw fault;
  }
}
