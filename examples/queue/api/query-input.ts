// From the flat parameters of the Query protocol to the input that the JSON protocol would have carried.
import { invalid, missing } from '../errors.js';
import type { Parameter } from '../form.js';

/** The longest name is like SendMessageBatchRequestEntry.1.MessageAttribute.1.Value.StringListValue.1. */
const MAX_NAME_PARTS = 8;

/** The parameters whose names begin alike, split at their periods. */
interface Node {
  name: string;
  value?: string;
  children: Map<string, Node>;
}

type Reader = (node: Node) => unknown;
/** By name in the JSON protocol: how to read the field, and its name here if that differs. */
type Shape = Record<string, Reader | [queryName: string, Reader]>;

function treeOf(parameters: Parameter[]): Node {
  const root: Node = { name: '', children: new Map() };
  for (const [name, value] of parameters) {
    let node = root;
    for (const part of name.split('.', MAX_NAME_PARTS)) {
      const child = node.children.get(part) ?? {
        name: node === root ? part : `${node.name}.${part}`,
        children: new Map(),
      };
      node.children.set(part, child);
      node = child;
    }
    if (node.value !== undefined) throw invalid(`The parameter ${node.name} is given twice.`);
    node.value = value;
  }
  return root;
}

/** In the order of their numbers. The only member of a list may go without a number. */
function membersOf(node: Node): Node[] {
  const numbered = [...node.children].filter(([part]) => /^\d{1,9}$/.test(part));
  if (numbered.length === 0) return [node];
  if (numbered.length < node.children.size || node.value)
    throw invalid(`Each member of ${node.name} must have a number, as in ${node.name}.1.`);
  return numbered.sort(([a], [b]) => Number(a) - Number(b)).map(([, member]) => member);
}

function childOf(node: Node, part: string): Node {
  const child = node.children.get(part);
  if (!child) throw missing(`${node.name}.${part}`);
  return child;
}

function text({ name, value }: Node): string {
  if (value === undefined) throw missing(name);
  return value;
}

/** Other text is left for the action to refuse, which knows the range. */
const integer: Reader = (node) => (/^[-+]?\d+$/.test(text(node)) ? Number(node.value) : node.value);

/** SDKs send an empty list as its name with no value. */
const isEmpty = ({ value, children }: Node): boolean => value === '' && children.size === 0;

function list(member: Reader): Reader {
  return (node) => (isEmpty(node) ? [] : membersOf(node).map(member));
}

function map(keyName: string, value: Reader): Reader {
  return (node) => {
    const entries = new Map<string, unknown>();
    for (const member of isEmpty(node) ? [] : membersOf(node)) {
      const key = text(childOf(member, keyName));
      if (entries.has(key)) throw invalid(`Two members of ${node.name} have the same ${keyName}.`);
      entries.set(key, value(childOf(member, 'Value')));
    }
    return Object.fromEntries(entries);
  };
}

function structure(shape: Shape): (node: Node) => Record<string, unknown> {
  return (node) => {
    const fields: Record<string, unknown> = {};
    for (const [name, field] of Object.entries(shape)) {
      const [queryName, read] = Array.isArray(field) ? field : [name, field];
      const child = node.children.get(queryName);
      if (child) fields[name] = read(child);
    }
    return fields;
  };
}

const messageAttributes = map(
  'Name',
  structure({
    DataType: text,
    StringValue: text,
    BinaryValue: text,
    StringListValues: ['StringListValue', list(text)],
    BinaryListValues: ['BinaryListValue', list(text)],
  }),
);

/** What an action on one message takes, and so an entry of its batch. */
const MESSAGE_FIELDS: Shape = {
  DelaySeconds: integer,
  MessageAttributes: ['MessageAttribute', messageAttributes],
  MessageBody: text,
  MessageDeduplicationId: text,
  MessageGroupId: text,
  MessageSystemAttributes: ['MessageSystemAttribute', messageAttributes],
  ReceiptHandle: text,
  VisibilityTimeout: integer,
};

/** A name means the same in every action that has it, so one shape serves them all. */
const REQUEST_FIELDS: Shape = {
  ...MESSAGE_FIELDS,
  AttributeNames: ['AttributeName', list(text)],
  Attributes: ['Attribute', map('Name', text)],
  DestinationArn: text,
  MaxNumberOfMessages: integer,
  MaxNumberOfMessagesPerSecond: integer,
  MaxResults: integer,
  MessageAttributeNames: ['MessageAttributeName', list(text)],
  MessageSystemAttributeNames: ['MessageSystemAttributeName', list(text)],
  NextToken: text,
  QueueName: text,
  QueueNamePrefix: text,
  QueueUrl: text,
  ReceiveRequestAttemptId: text,
  SourceArn: text,
  TagKeys: ['TagKey', list(text)],
  Tags: ['Tag', map('Key', text)],
  // CreateQueue spells it so.
  tags: ['Tag', map('Key', text)],
  TaskHandle: text,
  WaitTimeSeconds: integer,
};

const entries = list(structure({ Id: text, ...MESSAGE_FIELDS }));

export function queryInput(action: string, parameters: Parameter[]): Record<string, unknown> {
  return structure({ ...REQUEST_FIELDS, Entries: [`${action}RequestEntry`, entries] })(treeOf(parameters));
}
