import { randomUUID } from 'node:crypto';
import { invalid, isNamed, missing, SqsError } from '../errors.js';
import { arnOf, nameInArn, type Queue } from '../model.js';
import type { Owners } from '../owners.js';
import { isAttributeName, parseSettings, settingTexts } from '../settings.js';
import type { Action, Request } from './action.js';
import { nameInUrl } from './directory.js';
import type { Input } from './input.js';

const QUEUE_NAME = /^(?=.{1,80}$)[\w-]+(\.fifo)?$/;
const TASK_HANDLE = /^([\w.-]{1,80}):[0-9a-f-]{36}$/;
const MAX_PAGE = 1000;
const DEPTH_ATTRIBUTES = {
  ApproximateNumberOfMessages: 'visible',
  ApproximateNumberOfMessagesNotVisible: 'inFlight',
  ApproximateNumberOfMessagesDelayed: 'delayed',
  ApproximateAgeOfOldestMessage: 'oldestSeconds',
} as const;

const urlOf = ({ origin }: Request, name: string): string => `${origin}/000000000000/${name}`;

/** The token is the last name that was given, so a page is right whatever is created meanwhile. */
function page(request: Request, field: string, names: string[]): object {
  const most = request.input.whole('MaxResults', 1, MAX_PAGE);
  const after = Buffer.from(request.input.optionalText('NextToken') ?? '', 'base64url').toString();
  if (request.input.has('NextToken') && !QUEUE_NAME.test(after))
    throw invalid('NextToken is not one that was given out.');
  const rest = names.filter((name) => name > after);
  const shown = rest.slice(0, most ?? MAX_PAGE);
  const NextToken =
    most && rest.length > most ? Buffer.from(shown.at(-1) ?? '').toString('base64url') : undefined;
  return {
    [field]:
      shown.length > 0 || field === 'queueUrls' ? shown.map((name) => urlOf(request, name)) : undefined,
    NextToken,
  };
}

function changing(change: (owners: Owners, name: string, input: Input) => Promise<Queue>): Action {
  return async ({ input, directory }) => {
    await directory.publish(await change(directory.owners, nameInUrl(input), input));
    return {};
  };
}

const GetQueueAttributes: Action = async ({ input, directory }) => {
  const wanted = input.texts('AttributeNames');
  const gate = await directory.refresh(nameInUrl(input));
  const { name, createdAt, modifiedAt, settings } = gate.queue;
  const all = new Map([
    ...settingTexts(settings),
    ['QueueArn', arnOf(name)],
    ['CreatedTimestamp', `${Math.floor(createdAt / 1000)}`],
    ['LastModifiedTimestamp', `${Math.floor(modifiedAt / 1000)}`],
    ['SqsManagedSseEnabled', 'false'],
  ]);
  const unknown = wanted.find(
    (each) =>
      each !== 'All' && !all.has(each) && !isAttributeName(each) && !Object.hasOwn(DEPTH_ATTRIBUTES, each),
  );
  if (unknown !== undefined) throw new SqsError('InvalidAttributeName', `Unknown Attribute ${unknown}.`);
  const isWanted = (each: string): boolean => wanted.includes('All') || wanted.includes(each);
  if (Object.keys(DEPTH_ATTRIBUTES).some(isWanted)) {
    const depth = await directory.use(name, (current) => current.depth());
    for (const [each, field] of Object.entries(DEPTH_ATTRIBUTES)) all.set(each, `${depth[field]}`);
  }
  const chosen = [...all].filter(([each]) => isWanted(each));
  return chosen.length > 0 ? { Attributes: Object.fromEntries(chosen) } : {};
};

export const QUEUE_ACTIONS: Record<string, Action> = {
  async CreateQueue(request) {
    const { input, directory } = request;
    const name = input.optionalText('QueueName') ?? input.lacks('QueueName');
    if (!QUEUE_NAME.test(name))
      throw invalid('Can only include alphanumeric characters, hyphens, or underscores. 1 to 80 in length');
    const settings = parseSettings(input.textEntries('Attributes'));
    await directory.publish(
      await directory.owners.catalog('create', randomUUID(), name, settings, input.textEntries('tags')),
    );
    return { QueueUrl: urlOf(request, name) };
  },
  async GetQueueUrl(request) {
    return {
      QueueUrl: urlOf(request, (await request.directory.refresh(request.input.text('QueueName'))).queue.name),
    };
  },
  async ListQueues(request) {
    return page(
      request,
      'QueueUrls',
      await request.directory.owners.catalog('list', request.input.optionalText('QueueNamePrefix') ?? ''),
    );
  },
  async ListDeadLetterSourceQueues(request) {
    return page(
      request,
      'queueUrls',
      await request.directory.owners.catalog('sourcesOf', nameInUrl(request.input)),
    );
  },
  GetQueueAttributes,
  SetQueueAttributes: changing((owners, name, input) =>
    owners.catalog(
      'update',
      name,
      parseSettings(input.has('Attributes') ? input.textEntries('Attributes') : input.lacks('Attributes')),
    ),
  ),
  PurgeQueue: changing((owners, name) => owners.catalog('purge', name, randomUUID())),
  DeleteQueue: changing((owners, name) => owners.catalog('delete', name, randomUUID())),
  async TagQueue({ input, directory }) {
    const [name, tags] = [nameInUrl(input), input.textEntries('Tags')];
    if (tags.length === 0) throw missing('Tags');
    await directory.owners.catalog('retag', name, tags, []);
    return {};
  },
  async UntagQueue({ input, directory }) {
    const [name, keys] = [nameInUrl(input), input.texts('TagKeys')];
    if (keys.length === 0) throw invalid('Tag keys must be between 1 and 128 characters in length.');
    await directory.owners.catalog('retag', name, [], keys);
    return {};
  },
  async ListQueueTags({ input, directory }) {
    const tags = await directory.owners.catalog('retag', nameInUrl(input), [], []);
    return tags.length > 0 ? { Tags: Object.fromEntries(tags) } : {};
  },
};

function readArn(input: Input, name: string): string {
  const queue = nameInArn(input.text(name));
  if (queue === undefined) throw invalid(`${name} is not the ARN of a queue.`);
  return queue;
}

/** These actions name queues by ARN, and have their own error for one that is absent. */
function byArn(action: Action): Action {
  return (request) =>
    action(request).catch((error: unknown) => {
      throw isNamed(error, 'QueueDoesNotExist')
        ? new SqsError('ResourceNotFoundException', 'The queue does not exist.')
        : error;
    });
}

export const REDRIVE_ACTIONS: Record<string, Action> = {
  StartMessageMoveTask: byArn(async ({ input, directory }) => {
    const from = readArn(input, 'SourceArn');
    const to = input.optionalText('DestinationArn') ? readArn(input, 'DestinationArn') : undefined;
    const perSecond = input.whole('MaxNumberOfMessagesPerSecond', 1, 500);
    const { visible: toMove } = await directory.use(from, (gate) => gate.depth());
    const handle = `${from}:${randomUUID()}`;
    await directory.owners.catalog('startRedrive', from, { handle, to, perSecond, toMove });
    return { TaskHandle: handle };
  }),
  CancelMessageMoveTask: byArn(async ({ input, directory }) => {
    const handle = input.text('TaskHandle');
    const [, from] = TASK_HANDLE.exec(handle) ?? [];
    if (from === undefined) throw invalid('Value for parameter TaskHandle is invalid.');
    return {
      ApproximateNumberOfMessagesMoved: await directory.owners.catalog('cancelRedrive', from, handle),
    };
  }),
  ListMessageMoveTasks: byArn(async ({ input, directory }) => {
    const [from, most] = [readArn(input, 'SourceArn'), input.whole('MaxResults', 1, 10) ?? 1];
    const Results = (await directory.owners.catalog('redrives', from)).slice(0, most).map((redrive) => ({
      TaskHandle: redrive.status === 'RUNNING' ? redrive.handle : undefined,
      Status: redrive.status,
      SourceArn: arnOf(from),
      DestinationArn: redrive.to && arnOf(redrive.to),
      MaxNumberOfMessagesPerSecond: redrive.perSecond,
      ApproximateNumberOfMessagesMoved: redrive.moved,
      ApproximateNumberOfMessagesToMove: redrive.toMove,
      FailureReason: redrive.fault,
      StartedTimestamp: redrive.startedAt,
    }));
    return { Results };
  }),
};
