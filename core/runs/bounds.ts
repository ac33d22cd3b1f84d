/** Keys are lower-case hex, whose order as text is the order of their bytes. An empty end is unbounded. */
export interface Bounds {
  start: string;
  end: string;
}

export const HEX_PATTERN = '^([0-9a-f]{2})*$';

export function isBelowEnd(key: string, end: string): boolean {
  return end === '' || key < end;
}

export function contains({ start, end }: Bounds, key: string): boolean {
  return key >= start && isBelowEnd(key, end);
}

export function isEmpty({ start, end }: Bounds): boolean {
  return !isBelowEnd(start, end);
}

export function byStart(a: Bounds, b: Bounds): number {
  return a.start < b.start ? -1 : Number(a.start > b.start);
}

/** Every part that shares a key with another is in at least one of these pairs. */
export function overlapping<T extends Bounds>(parts: readonly T[]): { earlier: T; later: T }[] {
  const pairs: { earlier: T; later: T }[] = [];
  let farthest: T | undefined;
  for (const part of parts.toSorted(byStart)) {
    if (farthest && isBelowEnd(part.start, farthest.end)) pairs.push({ earlier: farthest, later: part });
    if (!farthest || (farthest.end !== '' && isBelowEnd(farthest.end, part.end))) farthest = part;
  }
  return pairs;
}

/** The whole key space in equal parts, cut at keys of up to four bytes. */
export function evenBounds(count: number): Bounds[] {
  const cut = (index: number): string =>
    Math.floor(((index % count) * 2 ** 32) / count)
      .toString(16)
      .padStart(8, '0')
      .replace(/(00)+$/, '');
  return Array.from({ length: count }, (_, index) => ({ start: cut(index), end: cut(index + 1) }));
}

/** Joins neighbours that touch. Those that overlap stay apart, so that `tiles` notices them. */
function joined(parts: readonly Bounds[]): Bounds[] {
  const stretches: Bounds[] = [];
  for (const { start, end } of parts.toSorted(byStart)) {
    const last = stretches.at(-1);
    if (last && last.end !== '' && last.end === start) last.end = end;
    else stretches.push({ start, end });
  }
  return stretches;
}

/** Whether the parts hold each key of the wholes exactly once, and no other key. */
export function tiles(parts: readonly Bounds[], wholes: readonly Bounds[]): boolean {
  return !parts.some(isEmpty) && JSON.stringify(joined(parts)) === JSON.stringify(joined(wholes));
}
