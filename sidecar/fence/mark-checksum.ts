import { crc32 } from 'node:zlib';
import { kindOfKey } from '../../core/fence/mark-keys.js';

const valueBytes = Buffer.alloc(8);

function checksumOf(key: Buffer, value: number): number {
  valueBytes.writeDoubleBE(value);
  return crc32(valueBytes, crc32(key));
}

/** The number of marks, and a checksum of all entries. It is a sum, so that one entry can change at a time. */
export class Tally {
  constructor(
    public marks = 0,
    public checksum = 0,
  ) {}

  add(key: Buffer, value: number): void {
    if (kindOfKey(key) === 'mark') this.marks++;
    this.checksum = (this.checksum + checksumOf(key, value)) >>> 0;
  }

  remove(key: Buffer, value: number): void {
    if (kindOfKey(key) === 'mark') this.marks--;
    this.checksum = (this.checksum - checksumOf(key, value)) >>> 0;
  }

  equals(other: Tally): boolean {
    return this.marks === other.marks && this.checksum === other.checksum;
  }
}
