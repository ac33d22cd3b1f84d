// The AWS JSON 1.0 protocol: a POST whose X-Amz-Target names the action.
import { invalid, SqsError } from '../errors.js';
import { UTF8 } from '../text.js';
import type { Action } from './action.js';
import { Input } from './input.js';
import type { Protocol } from './protocol.js';
import { SQS_ACTIONS } from './sqs-actions.js';
import { TASK_ACTIONS } from './task-actions.js';

const ACTIONS = new Map<string, Action>([
  ...[...SQS_ACTIONS].map(([name, action]) => [`AmazonSQS.${name}`, action] as const),
  ...Object.entries(TASK_ACTIONS).map(([name, action]) => [`ShardSetTasks.${name}`, action] as const),
]);

function parse(body: Buffer): unknown {
  try {
    return body.length === 0 ? {} : JSON.parse(UTF8.decode(body));
  } catch {
    throw invalid('The request is not JSON in UTF-8.');
  }
}

export const JSON_PROTOCOL: Protocol = {
  contentType: 'application/x-amz-json-1.0',
  decode({ method, headers, body }) {
    const action = method === 'POST' ? ACTIONS.get(String(headers['x-amz-target'])) : undefined;
    if (!action) throw new SqsError('InvalidAction', 'Send a POST whose X-Amz-Target is an action of SQS.');
    return { action, input: new Input(parse(body)), encodeOutput: (output) => JSON.stringify(output) };
  },
  encodeError: ({ name, message }) => JSON.stringify({ __type: `com.amazonaws.sqs#${name}`, message }),
};
