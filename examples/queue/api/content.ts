// A message's body and attributes: what SQS allows in them, their size, and their checksums.
import { createHash } from 'node:crypto';
import { invalid, SqsError } from '../errors.js';
import type { AttributeValue, Content } from '../model.js';
import { Input } from './input.js';

const MAX_ATTRIBUTES = 10;
const MAX_TRACE_LENGTH = 1024;
// eslint-disable-next-line no-control-regex
const OUTSIDE_XML = /[^\x09\x0a\x0d\x20-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u;
const ATTRIBUTE_NAME = /^(?!aws\.|amazon\.)(?=.{1,256}$)[\w-]+(\.[\w-]+)*$/i;
const DATA_TYPE = /^(?=.{1,256}$)(String|Number|Binary)(\..+)?$/;
const NUMBER = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i;

export function md5Of(body: string): string {
  return createHash('md5').update(body).digest('hex');
}

function bytesOf({ StringValue = '', BinaryValue }: AttributeValue): Buffer {
  return BinaryValue === undefined ? Buffer.from(StringValue) : Buffer.from(BinaryValue, 'base64');
}

/** In name order: the name, the type, 1 for text or 2 for bytes, and the value, each but the third after its length. */
export function md5OfAttributes(attributes: Record<string, AttributeValue> = {}): string | undefined {
  const entries = Object.entries(attributes).sort(([a], [b]) => (a < b ? -1 : 1));
  if (entries.length === 0) return undefined;
  const hash = createHash('md5');
  const addSized = (bytes: Buffer): void => {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(bytes.length);
    hash.update(length).update(bytes);
  };
  for (const [name, value] of entries) {
    addSized(Buffer.from(name));
    addSized(Buffer.from(value.DataType));
    hash.update(Buffer.of(value.BinaryValue === undefined ? 1 : 2));
    addSized(bytesOf(value));
  }
  return hash.digest('hex');
}

function checkCharacters(what: string, text: string): string {
  if (!OUTSIDE_XML.test(text)) return text;
  throw new SqsError(
    'InvalidMessageContents',
    `${what} has a character outside #x9, #xA, #xD, #x20-#xD7FF, #xE000-#xFFFD and #x10000-#x10FFFF.`,
  );
}

function readAttribute(name: string, raw: unknown): AttributeValue {
  if (!ATTRIBUTE_NAME.test(name))
    throw invalid(
      'A message attribute is named with up to 256 letters, digits, _ and -, with single periods between, and not AWS. or Amazon. first.',
    );
  const input = new Input(raw, `The attribute ${name}`);
  const DataType = checkCharacters('A DataType', input.optionalText('DataType') ?? '');
  if (!DATA_TYPE.test(DataType))
    throw invalid(`The attribute ${name} must have the DataType String, Number or Binary.`);
  const field = DataType.startsWith('Binary') ? 'BinaryValue' : 'StringValue';
  const value = input.optionalText(field);
  if (!value) throw invalid(`The attribute ${name} must have a ${field} that is not empty.`);
  if (field === 'BinaryValue' && Buffer.from(value, 'base64').toString('base64') !== value)
    throw invalid(`The attribute ${name} is not base64.`);
  if (DataType.startsWith('Number') && !NUMBER.test(value))
    throw invalid(`The attribute ${name} is not a number.`);
  return { DataType, [field]: checkCharacters(`The attribute ${name}`, value) };
}

function readTrace(input: Input): string | undefined {
  const [[name, raw] = [], ...others] = input.entries('MessageSystemAttributes');
  if (name === undefined) return undefined;
  const { DataType, StringValue = '' } = readAttribute(name, raw);
  if (
    name === 'AWSTraceHeader' &&
    others.length === 0 &&
    DataType === 'String' &&
    StringValue.length <= MAX_TRACE_LENGTH
  )
    return StringValue;
  throw invalid(
    `The only message system attribute is AWSTraceHeader, a String of up to ${MAX_TRACE_LENGTH} characters.`,
  );
}

export function readContent(input: Input): { content: Content; bytes: number } {
  const body = checkCharacters('The message body', input.text('MessageBody'));
  const given = input.entries('MessageAttributes');
  if (given.length > MAX_ATTRIBUTES)
    throw invalid(`A message can have at most ${MAX_ATTRIBUTES} attributes.`);
  const entries = given.map(([name, raw]) => [name, readAttribute(name, raw)] as const);
  const bytes = entries.reduce(
    (sum, [name, value]) => sum + Buffer.byteLength(name + value.DataType) + bytesOf(value).length,
    Buffer.byteLength(body),
  );
  const attributes = entries.length > 0 ? Object.fromEntries(entries) : undefined;
  return { content: { body, attributes, trace: readTrace(input) }, bytes };
}

/** `wanted` holds names, prefixes such as `bar.*`, or `All`. */
export function selectAttributes({ attributes }: Content, wanted: readonly string[]): Content['attributes'] {
  if (!attributes) return undefined;
  const matches = (name: string, wish: string): boolean =>
    ['All', '*', name].includes(wish) || (wish.endsWith('.*') && name.startsWith(wish.slice(0, -2)));
  const entries = Object.entries(attributes).filter(([name]) => wanted.some((wish) => matches(name, wish)));
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
