export interface Change {
  index: number;
  removed: number;
  inserted: string;
}

const isSecondHalf = (text: string, index: number): boolean => /[\udc00-\udfff]/.test(text.charAt(index));

/**
 * The one replacement that turns `before` into `after`. An edit ends at the caret, which tells which "a" of "aa" is new.
 * It never splits a surrogate pair, whose halves Yjs would replace with U+FFFD.
 */
export function changeBetween(before: string, after: string, caret: number): Change {
  const shorter = Math.min(before.length, after.length);
  let tail = 0;
  while (tail < Math.min(shorter, after.length - caret) && before.at(-tail - 1) === after.at(-tail - 1))
    tail++;
  if (isSecondHalf(after, after.length - tail)) tail--;
  let index = 0;
  while (index < shorter - tail && before[index] === after[index]) index++;
  if (index > 0 && isSecondHalf(after, index)) index--;
  return { index, removed: before.length - tail - index, inserted: after.slice(index, after.length - tail) };
}
