// Long loops that let the event loop turn.
import { setImmediate } from 'node:timers/promises';

const ITEMS_PER_TURN = 10_000;

/** A deep queue takes seconds to load, and a pod that is silent for that long loses all its shards. */
export async function forEachYielding<T>(items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  let count = 0;
  for (const item of items) {
    visit(item);
    if (++count % ITEMS_PER_TURN === 0) await setImmediate();
  }
}

/** In rising order, sorted a bucket at a time, since one sort of it all could not yield. */
export function* ascending<T>(items: readonly T[], rankOf: (item: T) => number): Generator<T> {
  const pivot = items[items.length >> 1];
  if (items.length <= ITEMS_PER_TURN || pivot === undefined)
    return yield* items.toSorted((a, b) => rankOf(a) - rankOf(b));
  const [lower, equal, higher]: [T[], T[], T[]] = [[], [], []];
  const middle = rankOf(pivot);
  for (const item of items) {
    if (rankOf(item) < middle) lower.push(item);
    else if (rankOf(item) > middle) higher.push(item);
    else equal.push(item);
  }
  yield* ascending(lower, rankOf);
  yield* equal;
  yield* ascending(higher, rankOf);
}
