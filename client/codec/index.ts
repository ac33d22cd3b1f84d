import { parse, stringify } from 'devalue';
import { hasToJson, isPlainData } from '../../core/data/json-loss.js';
import type { StateCodec } from '../host/state-format.js';

const isInstance = (value: unknown): value is object =>
  typeof value === 'object' &&
  value !== null &&
  !Array.isArray(value) &&
  ![Object.prototype, null].includes(Object.getPrototypeOf(value) as object | null);

// Each wraps its result in an array, since devalue takes a falsy result to mean that the reducer does not apply.
const REDUCERS = {
  Buffer: (value: unknown) => Buffer.isBuffer(value) && [value.toString('base64')],
  Json: (value: unknown) => hasToJson(value) && !(value instanceof Date) && [JSON.stringify(value) ?? 'null'],
  Fields: (value: unknown) => isInstance(value) && isPlainData(value) && [{ ...value }],
};

const REVIVERS = {
  Buffer: ([base64]: [string]) => Buffer.from(base64, 'base64'),
  Json: ([json]: [string]) => JSON.parse(json) as unknown,
  Fields: ([fields]: [object]) => fields,
};

/**
 * Keeps Sets, Maps, Dates, bytes, BigInts, NaN, `undefined` and circular references. devalue does not promise a
 * stable format, so its version is pinned, and a test holds a sample of what is stored.
 */
export const richCodec: StateCodec = {
  name: 'rich-1',
  encode: (value) => stringify(value, REDUCERS),
  decode: (text) => parse(text, REVIVERS) as unknown,
};
