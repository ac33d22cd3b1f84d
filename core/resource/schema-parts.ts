import {
  Type,
  type SchemaOptions,
  type TArray,
  type TBoolean,
  type TInteger,
  type TLiteral,
  type TOptional,
  type TSchema,
  type TString,
  type TUnion,
} from '@sinclair/typebox';

export function Choice<const T extends readonly string[]>(
  values: T,
  options: SchemaOptions = {},
): TUnion<TLiteral<T[number]>[]> {
  return Type.Union<TLiteral<T[number]>[]>(
    values.map((value: T[number]) => Type.Literal(value)),
    { errorMessage: `expected one of ${values.join(', ')}`, ...options },
  );
}

/** CEL rules, which only the API server evaluates. */
export function rules(...list: { rule: string; message: string }[]): SchemaOptions {
  return { 'x-kubernetes-validations': list };
}

export function Count(description: string): TInteger {
  return Type.Integer({ minimum: 0, maximum: Number.MAX_SAFE_INTEGER, description });
}

export function OptionalText(description: string, maxLength?: number): TOptional<TString> {
  return Type.Optional(Type.String({ ...(maxLength && { maxLength }), description }));
}

export function OptionalFlag(description: string): TOptional<TBoolean> {
  return Type.Optional(Type.Boolean({ description }));
}

export function OffByDefault(description: string): TBoolean {
  return Type.Boolean({ default: false, description });
}

/** A list that an apply replaces whole, instead of merging its items. */
export function AtomicList<T extends TSchema>(items: T, options: SchemaOptions): TArray<T> {
  return Type.Array(items, { ...options, 'x-kubernetes-list-type': 'atomic' });
}
