// A message's body and attributes: what SQS allows in them, their size, and their checksums.
import { createHash } from 'node:crypto';
import { invalid, SqsError } from '../errors.js';
import type { AttributeValue, Content } from '../model.js';
import { isLongerThan, OUTSIDE_XML } from '../text.js';
import { Input } from './input.js';

const MAX_ATTRIBUTES = 10;
const MAX_TRACE_LENGTH = 1024;
const ATTRIBUTE_NAME = /^(?!aws\.|amazon\.)(?=.{1,256}$)[\p{L}\p{Nd}_-]+(\.[\p{L}\p{Nd}_-]+)*$/iu;
const DATA_TYPE = /^(?=.{1,256}$)(String|Number|Binary)(\..+)?$/su;
const NUMBER = /^[-+]?(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([-+]?\d+))?$/i;
const BAD_CHARACTER =
  'has a character outside #x9, #xA, #xD, #x20-#xD7FF, #xE000-#xFFFD and #x10000-#x10FFFF.';
const MAX_DIGITS = 38;
const [MIN_EXPONENT, MAX_EXPONENT] = [-128, 126];

export function md5Of(body: string): string {
  return createHash('md5').update(body).digest('hex');
}

function bytesOf({ StringValue = '', BinaryValue }: AttributeValue): Buffer {
  return BinaryValue === undefined ? Buffer.from(StringValue) : Buffer.from(BinaryValue, 'base64');
}

/**
 * SQS's checksum. For each attribute, in name order, it hashes the name, the type, a byte that is 1 for text or 2 for
 * bytes, and the value. All but that byte are preceded by their length.
 */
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

/** Judged as text, since a double has fewer digits than SQS allows. */
function isAllowedNumber(text: string): boolean {
  const [matched, whole = '', fraction = '', power = '0'] = NUMBER.exec(text) ?? [];
  if (matched === undefined) return false;
  const digits = whole + fraction;
  const first = digits.search(/[1-9]/);
  if (first < 0) return true;
  const exponent = Number(power) + whole.length - first - 1;
  if (/[1-9]/.test(digits.slice(first + MAX_DIGITS)) || exponent < MIN_EXPONENT) return false;
  return exponent < MAX_EXPONENT || (exponent === MAX_EXPONENT && /^10*$/.test(digits.slice(first)));
}

function readAttribute(name: string, raw: unknown): AttributeValue {
  if (!ATTRIBUTE_NAME.test(name))
    throw invalid(
      'A message attribute is named with up to 256 letters, digits, _ and -, with single periods between, and not AWS. or Amazon. first.',
    );
  const input = new Input(raw, `The attribute ${name}`);
  if (input.list('StringListValues').length + input.list('BinaryListValues').length > 0)
    throw new SqsError(
      'UnsupportedOperation',
      `The attribute ${name} has a list, which SQS does not support.`,
    );
  const DataType = input.optionalText('DataType') ?? '';
  if (!DATA_TYPE.test(DataType))
    throw invalid(
      `The attribute ${name} must have the DataType String, Number or Binary, of up to 256 characters with its label.`,
    );
  const field = DataType.startsWith('Binary') ? 'BinaryValue' : 'StringValue';
  const value = input.optionalText(field);
  if (!value)
    throw invalid(`Message (user) attribute '${name}' must contain a non-empty value of type '${DataType}'.`);
  if (input.optionalText(field === 'BinaryValue' ? 'StringValue' : 'BinaryValue'))
    throw invalid(`The attribute ${name} must not have both a StringValue and a BinaryValue.`);
  if (OUTSIDE_XML.test(DataType) || OUTSIDE_XML.test(value))
    throw invalid(`The attribute ${name} ${BAD_CHARACTER}`);
  if (field === 'BinaryValue' && Buffer.from(value, 'base64').toString('base64') !== value)
    throw invalid(`The attribute ${name} is not base64.`);
  if (DataType.startsWith('Number') && !isAllowedNumber(value))
    throw invalid(
      `The attribute ${name} must be a number of up to ${MAX_DIGITS} digits, from 1e${MIN_EXPONENT} to 1e${MAX_EXPONENT} in size, or 0.`,
    );
  return { DataType, [field]: value };
}

function readTrace(input: Input): string | undefined {
  const [[name, raw] = [], ...others] = input.entries('MessageSystemAttributes');
  if (name === undefined) return undefined;
  const { DataType, StringValue = '' } = readAttribute(name, raw);
  if (
    name === 'AWSTraceHeader' &&
    others.length === 0 &&
    DataType === 'String' &&
    !isLongerThan(StringValue, MAX_TRACE_LENGTH)
  )
    return StringValue;
  throw invalid(
    `The only message system attribute is AWSTraceHeader, a String of up to ${MAX_TRACE_LENGTH} characters.`,
  );
}

export function readContent(input: Input): { content: Content; bytes: number } {
  const body = input.text('MessageBody');
  if (OUTSIDE_XML.test(body))
    throw new SqsError('InvalidMessageContents', `The message body ${BAD_CHARACTER}`);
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

/** The attribute wins over the header. A proxy may have set the header, so a bad one is dropped and fails no send. */
export function withTraceHeader(content: Content, header: string | undefined): Content {
  const isUsable = header && !isLongerThan(header, MAX_TRACE_LENGTH) && !OUTSIDE_XML.test(header);
  return isUsable && content.trace === undefined ? { ...content, trace: header } : content;
}

/** `wanted` holds names, prefixes such as `bar.*`, or `All`. */
export function selectAttributes({ attributes }: Content, wanted: readonly string[]): Content['attributes'] {
  if (!attributes) return undefined;
  const matches = (name: string, pattern: string): boolean =>
    ['All', '*', name].includes(pattern) || (pattern.endsWith('.*') && name.startsWith(pattern.slice(0, -2)));
  const entries = Object.entries(attributes).filter(([name]) =>
    wanted.some((pattern) => matches(name, pattern)),
  );
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
