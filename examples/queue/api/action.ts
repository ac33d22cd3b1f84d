import { SqsError, resultOf, type Result } from '../errors.js';
import { nameInUrl, type Directory } from './directory.js';
import { Input } from './input.js';
import type { QueueGate } from './queue-gate.js';
import type { Wish } from './receiver.js';

const MAX_BATCH_ENTRIES = 10;

export interface Request {
  input: Input;
  directory: Directory;
  /** The scheme, host and port by which the caller reached this pod. */
  origin: string;
  gone: Wish['gone'];
}

export type Action = (request: Request) => Promise<object>;

/** An action on messages, which has a form for one entry and a form for a batch. */
export interface EntryAction<Entry, Answer> {
  /** Throws for an entry that is wrong. */
  read(input: Input, gate: QueueGate): Entry;
  checkBatch?(entries: Entry[]): void;
  run(entries: Entry[], gate: QueueGate): Promise<Result<Answer>[]>;
  describe?(answer: Answer, entry: Entry, gate: QueueGate): object;
}

export function onQueue(action: (gate: QueueGate, request: Request) => Promise<object>): Action {
  return (request) => request.directory.use(nameInUrl(request.input), (gate) => action(gate, request));
}

export function single<Entry, Answer>(action: EntryAction<Entry, Answer>): Action {
  return onQueue(async (gate, { input }) => {
    const entry = action.read(input, gate);
    const [result] = await action.run([entry], gate);
    if (result?.error) throw SqsError.from(result.error);
    return action.describe?.(result as Answer, entry, gate) ?? {};
  });
}

function entriesOf(input: Input): { id: string; input: Input }[] {
  const list = input.list('Entries');
  if (list.length === 0)
    throw new SqsError('EmptyBatchRequest', 'There should be at least one entry in the request.');
  if (list.length > MAX_BATCH_ENTRIES)
    throw new SqsError(
      'TooManyEntriesInBatchRequest',
      `Maximum number of entries per request are ${MAX_BATCH_ENTRIES}. You have sent ${list.length}.`,
    );
  const entries = list
    .map((raw) => new Input(raw, 'An entry'))
    .map((entry) => ({ id: entry.optionalText('Id') ?? '', input: entry }));
  if (entries.some(({ id }) => !/^[\w-]{1,80}$/.test(id)))
    throw new SqsError(
      'InvalidBatchEntryId',
      'The Id of an entry has 1 to 80 letters, digits, hyphens and underscores.',
    );
  if (new Set(entries.map(({ id }) => id)).size < entries.length)
    throw new SqsError('BatchEntryIdsNotDistinct', 'Two entries have the same Id.');
  return entries;
}

export function batch<Entry, Answer>(action: EntryAction<Entry, Answer>): Action {
  return onQueue(async (gate, request) => {
    const Failed: object[] = [];
    const refuse = (Id: string, error: SqsError): number =>
      Failed.push({ Id, SenderFault: error.status < 500, Code: error.queryCode, Message: error.message });
    const good = entriesOf(request.input).flatMap(({ id, input }) => {
      const read = resultOf(() => ({ entry: action.read(input, gate) }));
      if (read.error) refuse(id, SqsError.from(read.error));
      return read.error ? [] : [{ id, entry: read.entry }];
    });
    const entries = good.map(({ entry }) => entry);
    action.checkBatch?.(entries);
    const results = entries.length > 0 ? await action.run(entries, gate) : [];
    const Successful = good.flatMap(({ id, entry }, index) => {
      const result = results[index];
      if (result?.error) refuse(id, SqsError.from(result.error));
      return result?.error ? [] : [{ Id: id, ...action.describe?.(result as Answer, entry, gate) }];
    });
    return { Successful, Failed };
  });
}
