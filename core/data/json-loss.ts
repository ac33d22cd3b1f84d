/** A part of a value that JSON would lose: the path to it, and what it is. */
export interface JsonLoss {
  path: string;
  what: string;
}

export function hasToJson(value: unknown): value is { toJSON(): unknown } {
  return typeof (value as { toJSON?: unknown } | null | undefined)?.toJSON === 'function';
}

/** Whether its own fields are all that there is to it: no methods or accessors, which a copy would lack. */
export function isPlainData(value: object): boolean {
  let prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === Object.prototype) return true;
  while (prototype) {
    const above = Object.getPrototypeOf(prototype) as object | null;
    // The last prototype is Object's, perhaps that of another realm.
    if (!above) break;
    if (Reflect.ownKeys(prototype).some((name) => name !== 'constructor')) return false;
    prototype = above;
  }
  return true;
}

function step(name: string | number): string {
  if (typeof name === 'number') return `[${name}]`;
  return /^[A-Za-z_$][\w$]{0,63}$/.test(name) ? `.${name}` : `[${JSON.stringify(name.slice(0, 64))}]`;
}

/**
 * Finds the first part of a value that would not come back from JSON as it is. A value with a `toJSON` says itself
 * what is to be stored, and a field that is `undefined` reads the same when it is absent.
 */
export function findJsonLoss(value: unknown, ancestors: object[] = []): JsonLoss | undefined {
  if (value === undefined || value === null || typeof value === 'string' || typeof value === 'boolean')
    return undefined;
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : { path: '', what: `${value}` };
  if (hasToJson(value)) return undefined;
  if (typeof value !== 'object') return { path: '', what: `a ${typeof value}` };
  if (ancestors.includes(value)) return { path: '', what: 'a circular reference' };
  const isArray = Array.isArray(value);
  if (!isArray && !isPlainData(value))
    return { path: '', what: `an instance of ${value.constructor?.name || 'a class'}` };

  ancestors.push(value);
  for (const name of isArray ? value.keys() : Object.keys(value)) {
    const inner = (value as Record<string | number, unknown>)[name];
    const loss =
      isArray && inner === undefined ? { path: '', what: 'undefined' } : findJsonLoss(inner, ancestors);
    if (loss) return { path: step(name) + loss.path, what: loss.what };
  }
  ancestors.pop();
  return undefined;
}
