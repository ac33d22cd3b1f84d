import { EventEmitter } from 'node:events';

/** Sockets, timers and the like go on changing by themselves, and turning them back would break them. */
function isData(value: object): boolean {
  if (Object.getPrototypeOf(value) === Object.prototype) return !(Symbol.toStringTag in value);
  return (
    Object.prototype.toString.call(value) === '[object Object]' &&
    !(value instanceof EventEmitter || value instanceof EventTarget || 'unref' in value)
  );
}

/** Notes what each object within a value holds. The function that it returns puts that back, in place. */
export function snapshot(root: unknown): () => void {
  const undos: (() => void)[] = [];
  const seen = new Set<object>();
  const note = (value: unknown): void => {
    if (typeof value === 'object' && value !== null) seen.add(value);
  };
  note(root);
  // A Set's iterator also visits what is added meanwhile, so no depth can overflow the stack.
  for (const value of seen) {
    const undo = record(value, note);
    if (undo) undos.push(undo);
  }
  return () => undos.forEach((undo) => undo());
}

function record(value: object, note: (inner: unknown) => void): (() => void) | undefined {
  if (Array.isArray(value)) {
    const items = Array.prototype.slice.call(value) as unknown[];
    items.forEach(note);
    return () => {
      if (Object.isFrozen(value)) return;
      value.length = items.length;
      for (const [index, item] of items.entries()) value[index] = item;
    };
  }
  if (isData(value)) return recordFields(value, note);
  if (value instanceof Map) {
    const entries = new Map<unknown, unknown>(value);
    for (const [key, item] of entries) {
      note(item);
      note(key);
    }
    return () => {
      value.clear();
      for (const [key, item] of entries) value.set(key, item);
    };
  }
  if (value instanceof Set) {
    const items = [...(value as Set<unknown>)];
    items.forEach(note);
    return () => {
      value.clear();
      for (const item of items) value.add(item);
    };
  }
  if (value instanceof Date) {
    const timeMs = value.getTime();
    return () => value.setTime(timeMs);
  }
  if (!ArrayBuffer.isView(value) && !(value instanceof ArrayBuffer)) return undefined;
  const bytes = ArrayBuffer.isView(value)
    ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
    : new Uint8Array(value);
  const copy = bytes.slice();
  return () => bytes.set(copy);
}

function recordFields(value: object, note: (inner: unknown) => void): () => void {
  const fields: Record<string, unknown> = { ...value };
  for (const name in fields) note(fields[name]);
  return () => {
    const [before, now] = [Object.keys(fields), Object.keys(value)];
    // Fields keep their order, which shows in JSON.
    const kept = now.findIndex((name, index) => name !== before[index]);
    if (kept >= 0) for (const name of now.slice(kept)) Reflect.deleteProperty(value, name);
    for (const name of before) {
      const field = { value: fields[name], writable: true, enumerable: true, configurable: true };
      if (!Object.hasOwn(value, name)) Reflect.defineProperty(value, name, field);
      else if (!Object.is(Reflect.get(value, name), field.value)) Reflect.set(value, name, field.value);
    }
  };
}
