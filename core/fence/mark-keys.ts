import type { Token } from './token.js';

/*
 * The keys of a marks file, each with a whole number as its value:
 *   set, 0x00, shard (2 bytes)                        the shard's floor: no lower epoch is admitted
 *   set, 0x00, shard, epoch (8 bytes), machine        a mark: the highest sequence admitted
 * Integers are big-endian, so the marks below a floor are one range, and follow the floor's own key.
 */
const SHARD_BYTES = 2;
const EPOCH_BYTES = 8;

export function floorKey({ set, shard }: Pick<Token, 'set' | 'shard'>): Buffer {
  const key = Buffer.from(`${set}\0\0\0`);
  key.writeUInt16BE(shard, key.length - SHARD_BYTES);
  return key;
}

export function markKey(floor: Buffer, epoch: number, machine = ''): Buffer {
  const key = Buffer.allocUnsafe(floor.length + EPOCH_BYTES + Buffer.byteLength(machine));
  key.set(floor);
  key.write(machine, key.writeBigUInt64BE(BigInt(epoch), floor.length));
  return key;
}

export function kindOfKey(key: Buffer): 'floor' | 'mark' | undefined {
  const setBytes = key.indexOf(0);
  const restBytes = key.length - setBytes - 1;
  if (setBytes < 1) return undefined;
  if (restBytes === SHARD_BYTES) return 'floor';
  return restBytes >= SHARD_BYTES + EPOCH_BYTES ? 'mark' : undefined;
}
