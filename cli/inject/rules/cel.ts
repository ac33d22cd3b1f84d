/** CEL source, where a plain value would be quoted. */
export class Expression {
  constructor(readonly cel: string) {}
}

/** The policy's variables by name. Each may use those before it. */
export type Variables = Record<string, string>;

/** CEL wants the values of a literal to have one type, so each is made dynamic. */
export function toCel(value: unknown): string {
  if (value instanceof Expression) return value.cel;
  if (Array.isArray(value)) return `[${value.map((item) => `dyn(${toCel(item)})`).join(', ')}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  return `{${Object.entries(value)
    .map(([name, field]) => `${JSON.stringify(name)}: dyn(${toCel(field)})`)
    .join(', ')}}`;
}

/** The CEL that makes the same text as `write` does, from the values of these expressions. */
export function celText(write: (...values: string[]) => string, ...expressions: string[]): string {
  return write(...expressions.map((expression) => `\0${expression}\0`))
    .split('\0')
    .map((part, index) => (index % 2 === 0 ? toCel(part) : `string(${part})`))
    .join(' + ');
}

/** The text of the first case whose condition holds, or else the empty string. */
export function firstCase(cases: readonly (readonly [condition: string, text: string])[]): string {
  return `${cases.map(([condition, text]) => `(${condition}) ? ${text} : `).join('')}""`;
}

/** As `text || otherwise` in JavaScript. */
export const orElse = (text: string, otherwise: string): string => `(${text} != "" ? ${text} : ${otherwise})`;

export const addPatch = (path: string, value: unknown): string =>
  `JSONPatch{op: "add", path: ${path}, value: ${toCel(value)}}`;

export const patchesIf = (condition: string, ...patches: string[]): string =>
  `(${condition} ? [${patches.join(', ')}] : [])`;
