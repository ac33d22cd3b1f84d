import { SqsError } from '../errors.js';
import type { Action } from './action.js';
import { MESSAGE_ACTIONS } from './message-actions.js';
import { QUEUE_ACTIONS, REDRIVE_ACTIONS } from './queue-actions.js';

const unsupported: Action = () =>
  Promise.reject(new SqsError('UnsupportedOperation', 'Queues have no policies here.'));

/** Every action of SQS, by name. Both protocols serve them. */
export const SQS_ACTIONS: ReadonlyMap<string, Action> = new Map(
  Object.entries({
    ...QUEUE_ACTIONS,
    ...MESSAGE_ACTIONS,
    ...REDRIVE_ACTIONS,
    AddPermission: unsupported,
    RemovePermission: unsupported,
  }),
);
