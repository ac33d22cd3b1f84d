import { SqsError, resultOf, type Result } from '../errors.js';
import { nameInUrl, type Directory } from './directory.js';
import { Input } from './input.js';
import type { QueueGate } from './queue-gate.js';
import type { ReceiveOptions } from './receiver.js';

const MAX_BATCH_ENTRIES = 10;

export interface Request {
  input: Input;
  directory: Directory;
  /** The scheme, host and port by which the caller reached this pod. */
  origin: string;
  /** X-Amzn-Trace-Id. */
  traceHeader?: string;
  gone: ReceiveOptions['gone'];
}

export type Action = (request: Request) => Promise<object>;

/** One entry of a batch: what was read from it, or why it fails. */
export type BatchEntry<Entry> =
  | { id: string; entry: Entry; error?: undefined }
  | { id: string; error: SqsError };

/** An action on messages, which has a form for one entry and a form for a batch. */
export interface EntryAction<Entry, Output> {
  /** Throws for an entry that is wrong. */
  read(input: Input, gate: QueueGate, request: Request): Entry;
  /** Throws to refuse the whole batch. */
  checkBatch?(entries: Entry[]): void;
  /** Like `checkBatch`, but also sees the entries that could not be read. */
  checkEntries?(batch: BatchEntry<Entry>[], gate: QueueGate, request: Request): Promise<void>;
  run(entries: Entry[], gate: QueueGate): Promise<Result<Output>[]>;
  describe?(output: Output, entry: Entry, gate: QueueGate): object;
}

export function onQueue(action: (gate: QueueGate, request: Request) => Promise<object>): Action {
  return (request) => request.directory.use(nameInUrl(request.input), (gate) => action(gate, request));
}

export function single<Entry, Output>(action: EntryAction<Entry, Output>): Action {
  return onQueue(async (gate, request) => {
    const entry = action.read(request.input, gate, request);
    const [result] = await action.run([entry], gate);
    if (result?.error) throw SqsError.from(result.error);
    return action.describe?.(result as Output, entry, gate) ?? {};
  });
}

function entriesOf(input: Input, entryName: string): { id: string; input: Input }[] {
  const list = input.list('Entries');
  if (list.length === 0)
    throw new SqsError('EmptyBatchRequest', `There should be at least one ${entryName} in the request.`);
  if (list.length > MAX_BATCH_ENTRIES)
    throw new SqsError(
      'TooManyEntriesInBatchRequest',
      `Maximum number of entries per request are ${MAX_BATCH_ENTRIES}. You have sent ${list.length}.`,
    );
  const entries = list
    .map((raw) => new Input(raw, 'An entry'))
    .map((entry) => ({ id: entry.optionalText('Id') ?? entry.lacks('Id'), input: entry }));
  if (entries.some(({ id }) => !/^[\w-]{1,80}$/.test(id)))
    throw new SqsError(
      'InvalidBatchEntryId',
      'A batch entry id can only contain alphanumeric characters, hyphens and underscores. It can be at most 80 letters long.',
    );
  const repeated = entries.find(({ id }, index) => entries.findIndex((other) => other.id === id) < index);
  if (repeated) throw new SqsError('BatchEntryIdsNotDistinct', `Id ${repeated.id} repeated.`);
  return entries;
}

export function batch<Entry, Output>(action: EntryAction<Entry, Output>, entryName = 'entry'): Action {
  return onQueue(async (gate, request) => {
    const Failed: object[] = [];
    const refuse = (Id: string, error: SqsError): void => {
      Failed.push({
        Id,
        SenderFault: error.side === 'Sender',
        Code: error.queryCode,
        Message: error.message,
      });
    };
    const read = entriesOf(request.input, entryName).map(({ id, input }): BatchEntry<Entry> => {
      const result = resultOf(() => ({ entry: action.read(input, gate, request) }));
      return result.error ? { id, error: SqsError.from(result.error) } : { id, entry: result.entry };
    });
    const good = read.flatMap((each) => {
      if (each.error) refuse(each.id, each.error);
      return each.error ? [] : [each];
    });
    const entries = good.map(({ entry }) => entry);
    action.checkBatch?.(entries);
    await action.checkEntries?.(read, gate, request);
    const results = entries.length > 0 ? await action.run(entries, gate) : [];
    const Successful = good.flatMap(({ id, entry }, index) => {
      const result = results[index];
      if (result?.error) refuse(id, SqsError.from(result.error));
      return result?.error ? [] : [{ Id: id, ...action.describe?.(result as Output, entry, gate) }];
    });
    return { Successful, Failed };
  });
}
