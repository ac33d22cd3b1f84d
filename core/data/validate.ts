import type { Static, TSchema } from '@sinclair/typebox';
import { TypeCompiler, type TypeCheck } from '@sinclair/typebox/compiler';
import { FormatError } from '../errors.js';

const compiled = new WeakMap<TSchema, TypeCheck<TSchema>>();

function checkerOf(schema: TSchema): TypeCheck<TSchema> {
  const checker = compiled.get(schema) ?? TypeCompiler.Compile(schema);
  compiled.set(schema, checker);
  return checker;
}

export function isValid<T extends TSchema>(schema: T, value: unknown): value is Static<T> {
  return checkerOf(schema).Check(value);
}

/** Throws a FormatError, in which `what` names the text. */
export function parseJsonOf(what: string, text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new FormatError(`${what} is not JSON`, { cause: error });
  }
}

/** Returns `value` as the schema's type, or throws a FormatError that names the first bad field. */
export function validated<T extends TSchema>(schema: T, value: unknown, root: string): Static<T> {
  if (isValid(schema, value)) return value;
  const error = checkerOf(schema).Errors(value).First();
  const problem = (error?.schema.errorMessage as string | undefined) ?? error?.message.toLowerCase();
  throw new FormatError(`${root}${error?.path.replaceAll('/', '.')}: ${problem}`);
}
