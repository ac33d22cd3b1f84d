import type { Skip } from './skipped.js';

/** A file to scan. In a tree, its key is its relative path with 0 for each slash, so that keys sort as a walk meets them. */
export interface Item {
  key: Buffer;
  /** The unreadable folder that it stands for, if its key is inside that folder. */
  folder?: Buffer;
  /** Set if it is not to be opened. */
  skip?: Skip;
  /** Rejects if the file, or the folder that has this key, cannot be read. */
  open(): AsyncIterable<Buffer>;
  /** A key about halfway through what is left below `end`, if there is enough to share. */
  middle(end: Buffer | undefined): Buffer | undefined;
}

/** From `start`, or from just after `after` if that is given. */
export interface Span {
  start: Buffer;
  after: Buffer | undefined;
}

export function keyOf(path: Buffer): Buffer {
  return Buffer.from(path.map((byte) => (byte === 0x2f ? 0 : byte)));
}

export function pathOf(key: Buffer): Buffer {
  return Buffer.from(key.map((byte) => (byte === 0 ? 0x2f : byte)));
}

export function childKey(folder: Buffer, name: Buffer): Buffer {
  return folder.length === 0 ? name : Buffer.concat([folder, Buffer.of(0), name]);
}

/** The first key that is above this one and all that is inside it. */
export function keyPast(key: Buffer): Buffer {
  return Buffer.concat([key, Buffer.of(1)]);
}

export function isAhead(key: Buffer, { start, after }: Span): boolean {
  return after ? key.compare(after) > 0 : key.compare(start) >= 0;
}

export function middleOf(keys: readonly Buffer[], end: Buffer | undefined): Buffer | undefined {
  const left = keys.filter((key) => !end || key.compare(end) < 0);
  return left[Math.floor(left.length / 2)];
}
