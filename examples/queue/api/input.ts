import { invalid, invalidValue, missing } from '../errors.js';

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** A request's JSON, or an object inside it. Each reader names the parameter that is wrong. */
export class Input {
  private readonly fields: Record<string, unknown>;

  constructor(value: unknown, what = 'The request') {
    if (!isObject(value)) throw invalid(`${what} must be a JSON object.`);
    this.fields = value;
  }

  has(name: string): boolean {
    return this.read(name) !== undefined;
  }

  optionalText(name: string, pattern?: RegExp, expected?: string): string | undefined {
    const value = this.read(name);
    if (value === undefined || (typeof value === 'string' && (pattern?.test(value) ?? true))) return value;
    throw invalid(`${name} must be ${expected ?? 'a string'}.`);
  }

  text(name: string, pattern?: RegExp, expected?: string): string {
    if (this.read(name) === '') throw missing(name);
    return this.optionalText(name, pattern, expected) ?? this.lacks(name);
  }

  whole(name: string, least: number, most: number, reason?: string): number | undefined {
    const value = this.read(name);
    if (
      value === undefined ||
      (typeof value === 'number' && Number.isInteger(value) && value >= least && value <= most)
    )
      return value;
    if (reason) throw invalidValue(name, value, reason);
    throw invalid(`${name} must be a whole number from ${least} to ${most}.`);
  }

  flag(name: string): boolean {
    const value = this.read(name) ?? false;
    if (typeof value === 'boolean') return value;
    throw invalid(`${name} must be true or false.`);
  }

  texts(name: string): string[] {
    const list = this.list(name);
    if (list.every((item) => typeof item === 'string')) return list;
    throw invalid(`${name} must be a list of strings.`);
  }

  list(name: string): unknown[] {
    const value = this.read(name) ?? [];
    if (Array.isArray(value)) return value;
    throw invalid(`${name} must be a list.`);
  }

  entries(name: string): [string, unknown][] {
    return Object.entries(new Input(this.read(name) ?? {}, name).fields);
  }

  textEntries(name: string): [string, string][] {
    const entries = this.entries(name);
    if (entries.every((entry): entry is [string, string] => typeof entry[1] === 'string')) return entries;
    throw invalid(`The values of ${name} must be strings.`);
  }

  lacks(name: string): never {
    throw missing(name);
  }

  private read(name: string): unknown {
    return this.fields[name] ?? undefined;
  }
}

export function readToken(input: Input, name: string): string | undefined {
  const token = input.optionalText(name);
  if (token === undefined || /^[!-~]{1,128}$/.test(token)) return token;
  throw invalidValue(
    name,
    token,
    `${name} can only include alphanumeric and punctuation characters. 1 to 128 in length.`,
  );
}
