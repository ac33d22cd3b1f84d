// The AWS JSON 1.0 protocol: a POST whose X-Amz-Target names the action.
import { isUtf8 } from 'node:buffer';
import { invalid, SqsError } from '../errors.js';
import type { Action } from './action.js';
import { Input } from './input.js';
import type { Protocol } from './protocol.js';
import { SQS_ACTIONS } from './sqs-actions.js';
import { TASK_ACTIONS } from './task-actions.js';

const ACTIONS = new Map<string, Action>([
  ...[...SQS_ACTIONS].map(([name, action]) => [`AmazonSQS.${name}`, action] as const),
  ...Object.entries(TASK_ACTIONS).map(([name, action]) => [`ShardSetTasks.${name}`, action] as const),
]);

function parse(body: Buffer): Input {
  try {
    if (isUtf8(body)) return new Input(body.length === 0 ? {} : JSON.parse(body.toString()));
  } catch (error) {
    if (error instanceof SqsError) throw error;
  }
  throw invalid('The request is not JSON in UTF-8.');
}

export const JSON_PROTOCOL: Protocol = {
  contentType: 'application/x-amz-json-1.0',
  decode({ method, headers, body }) {
    const action = method === 'POST' ? ACTIONS.get(String(headers['x-amz-target'])) : undefined;
    if (!action) throw new SqsError('InvalidAction', 'Send a POST whose X-Amz-Target is an action of SQS.');
    return { action, input: parse(body), encodeOutput: (output) => JSON.stringify(output) };
  },
  encodeError: ({ name, message }) => JSON.stringify({ __type: `com.amazonaws.sqs#${name}`, message }),
};
