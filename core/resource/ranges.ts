import { FormatError } from '../errors.js';

const RANGE = /^(0|[1-9]\d{0,5})(?:-([1-9]\d{0,5}))?$/;

export function ascending(shards: Iterable<number>): number[] {
  const all = [...shards];
  // Most are in order already, and a large set sorts all its shards several times for each status.
  return all.every((shard, index) => index === 0 || shard >= (all[index - 1] ?? 0))
    ? all
    : all.sort((a, b) => a - b);
}

/** `[0, 1, 2, 128]` becomes `0-2,128`. The shards must be distinct. */
export function formatRanges(shards: Iterable<number>): string {
  const ranges: { first: number; last: number }[] = [];
  for (const shard of ascending(shards)) {
    const open = ranges.at(-1);
    if (open?.last === shard - 1) open.last = shard;
    else ranges.push({ first: shard, last: shard });
  }
  return ranges.map(({ first, last }) => (first === last ? `${first}` : `${first}-${last}`)).join(',');
}

/** Ranges must ascend and stay below `shardCount`, which also bounds the size of the result. */
export function parseRanges(text: string, shardCount: number): number[] {
  const shards: number[] = [];
  if (text === '') return shards;
  for (const part of text.split(',')) {
    const match = RANGE.exec(part);
    if (!match) throw new FormatError(`${JSON.stringify(part.slice(0, 20))} is not a shard range`);
    const first = Number(match[1]);
    const last = Number(match[2] ?? first);
    if (last < first || first <= (shards.at(-1) ?? -1))
      throw new FormatError(`range ${part} is out of order`);
    if (last >= shardCount) throw new FormatError(`range ${part} goes past shard ${shardCount - 1}`);
    for (let shard = first; shard <= last; shard++) shards.push(shard);
  }
  return shards;
}
