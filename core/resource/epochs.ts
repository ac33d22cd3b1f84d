import { FormatError } from '../errors.js';

const DIGITS = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_';
const PACKED = /^([1-9]\d{0,15})(?:\+([1-9]):(.+))?$/;

/** Rises even when the last epoch is forgotten, because it is at least the wall clock. */
export function nextEpoch(lastEpoch: number, wallMs: number): number {
  const epoch = Math.max(lastEpoch + 1, Math.floor(wallMs));
  if (!Number.isSafeInteger(epoch)) throw new FormatError('the next epoch would not be below 2^53');
  return epoch;
}

function toDigits(value: number): string {
  const digit = DIGITS.charAt(value % 64);
  return value < 64 ? digit : toDigits(Math.floor(value / 64)) + digit;
}

function fromDigits(digits: string): number {
  return [...digits].reduce((value, digit) => value * 64 + DIGITS.indexOf(digit), 0);
}

/**
 * Packs one epoch per shard: the lowest epoch alone if all are equal, and otherwise `LOWEST+WIDTH:` and
 * each epoch's offset from it in WIDTH base-64 digits. `*N,` after an offset stands for N of it.
 */
export function packEpochs(epochs: readonly number[]): string {
  if (epochs.length === 0) return '';
  const lowest = epochs.reduce((a, b) => Math.min(a, b));
  const highest = epochs.reduce((a, b) => Math.max(a, b));
  if (lowest === highest) return `${lowest}`;

  const runs: { epoch: number; length: number }[] = [];
  for (const epoch of epochs) {
    const open = runs.at(-1);
    if (open?.epoch === epoch) open.length++;
    else runs.push({ epoch, length: 1 });
  }
  const width = toDigits(highest - lowest).length;
  const packedRuns = runs.map(({ epoch, length }) => {
    const offset = toDigits(epoch - lowest).padStart(width, '0');
    const counted = `${offset}*${length},`;
    return counted.length < width * length ? counted : offset.repeat(length);
  });
  return `${lowest}+${width}:${packedRuns.join('')}`;
}

export function unpackEpochs(text: string, count: number): number[] {
  if (text === '' && count === 0) return [];
  const [, lowest, width, offsets] = PACKED.exec(text) ?? [];
  if (lowest === undefined) throw new FormatError('the epochs are malformed');

  const epochs: number[] = [];
  const append = (epoch: number, length: number): void => {
    if (!Number.isSafeInteger(epoch)) throw new FormatError('an epoch is not below 2^53');
    if (epochs.length + length > count) throw new FormatError('there are more epochs than shards');
    for (let i = 0; i < length; i++) epochs.push(epoch);
  };
  if (offsets === undefined) {
    append(Number(lowest), Math.max(count, 1));
    return epochs;
  }
  const run = new RegExp(`([\\w-]{${width}})(?:\\*([1-9]\\d{0,4}),)?`, 'y');
  while (run.lastIndex < offsets.length) {
    const [, digits, length] = run.exec(offsets) ?? [];
    if (digits === undefined) throw new FormatError('the epochs are malformed');
    append(Number(lowest) + fromDigits(digits), Number(length ?? 1));
  }
  if (epochs.length < count) throw new FormatError('there are fewer epochs than shards');
  return epochs;
}
