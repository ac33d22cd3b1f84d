import { Type, type TInteger, type TLiteral, type TUnion, type SchemaOptions } from '@sinclair/typebox';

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
