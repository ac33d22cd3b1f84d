// A split is one write: the children are stored inside the parent, and the operator gives them objects afterwards.
import { Problem } from '../errors.js';
import { MAX_CHILDREN_PER_RANGE, MAX_SPLIT_CHILDREN, MAX_UNPUBLISHED_BYTES } from '../limits.js';
import { byStart, contains, isBelowEnd, tiles } from './bounds.js';
import type { Split } from './calls.js';
import { childCount, childIds, type Child, type Digest, type Range } from './range.js';
import type { ManifestPart } from './spec.js';

function partsOf(range: Range, call: Split): ManifestPart[] {
  const { id, start, end, cursor } = range;
  if (call.kind === 'split-residual') {
    if (call.at <= start || !isBelowEnd(call.at, end))
      throw new Problem('bad_split', `at must be above the start of range ${id}, and below its end`);
    if (cursor && call.at <= cursor.key)
      throw new Problem('bad_split', `at must be above the cursor of range ${id}`);
    return [{ start: call.at, end, metadata: call.metadata }];
  }
  if (call.children.length < 2 || call.children.length > MAX_SPLIT_CHILDREN)
    throw new Problem('bad_split', `give 2 to ${MAX_SPLIT_CHILDREN} children`);
  if (!tiles(call.children, [range]))
    throw new Problem('bad_split', `the children must cover range ${id} with no gap, overlap or empty child`);
  return call.children.toSorted(byStart);
}

/**
 * Children inherit progress: one that lies before the cursor is Done, and the one that contains the cursor keeps it.
 */
function inherited({ cursor, metadata }: Range, part: ManifestPart): Omit<Child, 'id'> {
  return {
    start: part.start,
    end: part.end,
    metadata: part.metadata ?? metadata,
    cursor: cursor && contains(part, cursor.key) ? cursor : undefined,
    state: cursor && !isBelowEnd(cursor.key, part.end) ? 'Done' : 'Active',
  };
}

export function split(range: Range, call: Split, digest: Digest): Range {
  const parts = partsOf(range, call);
  const before = childCount(range.splits);
  if (before + parts.length > MAX_CHILDREN_PER_RANGE)
    throw new Problem('too_many_ranges', `a range may have ${MAX_CHILDREN_PER_RANGE} children in all`);
  const ids = childIds(range.id, before, parts.length, digest);
  const children = parts.map((part, index) => ({ id: ids[index] ?? '', ...inherited(range, part) }));
  const isTooLarge = (list: Child[]): boolean =>
    Buffer.byteLength(JSON.stringify(list)) > MAX_UNPUBLISHED_BYTES;
  if (isTooLarge(children))
    throw new Problem(
      'too_large',
      `the children, with their metadata, are over ${MAX_UNPUBLISHED_BYTES} bytes`,
    );
  const unpublished = [...(range.unpublished ?? []), ...children];
  if (isTooLarge(unpublished))
    throw new Problem(
      'overloaded',
      `the operator has yet to publish the earlier children of range ${range.id}`,
    );
  return { ...range, unpublished };
}
