// The Query protocol of older SDKs: parameters in a form or a query string, and responses in XML.
import { invalid, SqsError } from '../errors.js';
import { parseForm } from '../form.js';
import { OUTSIDE_XML, UTF8 } from '../text.js';
import { Input } from './input.js';
import type { Protocol } from './protocol.js';
import { queryInput } from './query-input.js';
import { SQS_ACTIONS } from './sqs-actions.js';

const NAMESPACE = 'http://queue.amazonaws.com/doc/2012-11-05/';
/** A parser would read a bare carriage return as a line feed. */
const ENTITIES: Record<string, string> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  '\r': '&#xD;',
};
const NEEDS_ESCAPE = new RegExp(`[&<>"\\r]|${OUTSIDE_XML.source}`, 'gu');

/** A list or a map has no element of its own. It repeats that of its members. */
const LIST_MEMBERS: Record<string, string> = {
  Failed: 'BatchResultErrorEntry',
  Messages: 'Message',
  QueueUrls: 'QueueUrl',
  queueUrls: 'QueueUrl',
  Results: 'ListMessageMoveTasksResultEntry',
};
const MAP_MEMBERS: Record<string, [member: string, key: string]> = {
  Attributes: ['Attribute', 'Name'],
  MessageAttributes: ['MessageAttribute', 'Name'],
  Tags: ['Tag', 'Key'],
};
const WITHOUT_RESULT = new Set([
  'ChangeMessageVisibility',
  'DeleteMessage',
  'DeleteQueue',
  'PurgeQueue',
  'SetQueueAttributes',
  'TagQueue',
  'UntagQueue',
]);

type Value = string | number | boolean | object | undefined;

/** Messages never hold what XML cannot carry, but an error may quote it. */
const escape = (text: string): string => text.replace(NEEDS_ESCAPE, (found) => ENTITIES[found] ?? '\ufffd');

function xmlDocument(root: string, content: object, action = ''): string {
  const element = (name: string, value: Value): string =>
    `<${name}>${typeof value === 'object' ? children(value) : escape(`${value}`)}</${name}>`;
  const field = ([name, value]: [string, Value]): string => {
    if (value === undefined) return '';
    if (Array.isArray(value)) {
      const member = name === 'Successful' ? `${action}ResultEntry` : (LIST_MEMBERS[name] ?? name);
      return value.map((each: Value) => element(member, each)).join('');
    }
    const [member, keyName] = MAP_MEMBERS[name] ?? [];
    if (member === undefined || keyName === undefined) return element(name, value);
    return Object.entries(value)
      .map(([key, each]: [string, Value]) => element(member, { [keyName]: key, Value: each }))
      .join('');
  };
  const children = (fields: object): string => Object.entries(fields).map(field).join('');
  return `<?xml version="1.0"?><${root} xmlns="${NAMESPACE}">${children(content)}</${root}>`;
}

function formText(body: Buffer): string {
  try {
    return UTF8.decode(body);
  } catch {
    throw invalid('The request is not a form in UTF-8.');
  }
}

export const QUERY_PROTOCOL: Protocol = {
  contentType: 'text/xml; charset=utf-8',
  decode({ method, path, query, body }) {
    if (method !== 'GET' && method !== 'POST') throw new SqsError('InvalidAction', 'Send a GET or a POST.');
    const parameters = [...query, ...parseForm(formText(body))];
    const [, name] = parameters.find(([key]) => key === 'Action') ?? [];
    if (!name)
      throw new SqsError('MissingAction', 'The request must contain the parameter Action, or X-Amz-Target.');
    const action = SQS_ACTIONS.get(name);
    if (!action) throw new SqsError('InvalidAction', `The action ${name} is not valid for this endpoint.`);
    return {
      action,
      // A request that is sent to a queue's URL need not name the queue again.
      input: new Input({ QueueUrl: path === '/' ? undefined : path, ...queryInput(name, parameters) }),
      encodeOutput(output, RequestId) {
        const result = WITHOUT_RESULT.has(name) ? undefined : output;
        return xmlDocument(
          `${name}Response`,
          { [`${name}Result`]: result, ResponseMetadata: { RequestId } },
          name,
        );
      },
    };
  },
  encodeError: ({ side, queryCode, message }, RequestId) =>
    xmlDocument('ErrorResponse', {
      Error: { Type: side, Code: queryCode, Message: message, Detail: '' },
      RequestId,
    }),
};
