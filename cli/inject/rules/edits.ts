export type Path = (string | number)[];

export type Edit = { op: 'set' | 'insert'; path: Path; value: unknown } | { op: 'delete'; path: Path };

type Fields = Record<string, unknown>;

const isMap = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
/** Items of a list are the same one if they have the same name, or else the same contents. */
const identityOf = (item: unknown): unknown => (isMap(item) && item.name) || JSON.stringify(item);

function listEdits(before: unknown[], after: unknown[], path: Path): Edit[] {
  const edits: Edit[] = [];
  const left = [...before];
  for (const [index, item] of after.entries()) {
    const found = left.findIndex((old) => identityOf(old) === identityOf(item));
    if (found < 0) {
      edits.push({ op: 'insert', path: [...path, index], value: item });
      continue;
    }
    edits.push(...left.splice(0, found).map((): Edit => ({ op: 'delete', path: [...path, index] })));
    edits.push(...editsBetween(left.shift(), item, [...path, index]));
  }
  return [...edits, ...left.map((): Edit => ({ op: 'delete', path: [...path, after.length] }))];
}

/** The edits, in order, that turn one value into another. What stays is not touched, and keeps its comments. */
export function editsBetween(before: unknown, after: unknown, path: Path): Edit[] {
  if (before === after) return [];
  if (after === undefined) return [{ op: 'delete', path }];
  if (Array.isArray(before) && Array.isArray(after)) return listEdits(before, after, path);
  if (!isMap(before) || !isMap(after)) return [{ op: 'set', path, value: after }];
  return Object.keys({ ...before, ...after }).flatMap((name) =>
    editsBetween(before[name], after[name], [...path, name]),
  );
}
