import type { Static, TSchema } from '@sinclair/typebox';
import { Value } from '@sinclair/typebox/value';
import { FormatError } from './errors.js';

/** Returns `value` as the schema's type, or throws a FormatError that names the first bad field. */
export function validated<T extends TSchema>(schema: T, value: unknown, root: string): Static<T> {
  if (Value.Check(schema, value)) return value;
  const error = Value.Errors(schema, value).First();
  const problem = (error?.schema.errorMessage as string | undefined) ?? error?.message.toLowerCase();
  throw new FormatError(`${root}${error?.path.replaceAll('/', '.')}: ${problem}`);
}
