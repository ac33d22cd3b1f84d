// The answer about many shards at once: for each that is on offer, a line of numbers and then its records.
import { FormatError } from '../../core/errors.js';

export interface ListedOffer {
  shard: number;
  /** For how long its state is on offer too. */
  stateMs: number | undefined;
  records: Buffer;
}

const LINE = /^(\d{1,5}) (\d{1,10}|-) (\d{1,10})\n$/;

export function encodeOffers(offers: readonly ListedOffer[]): Buffer {
  return Buffer.concat(
    offers.flatMap(({ shard, stateMs = '-', records }) => [
      Buffer.from(`${shard} ${stateMs} ${records.length}\n`),
      records,
    ]),
  );
}

export function decodeOffers(bytes: Buffer): ListedOffer[] {
  const offers = [];
  for (let at = 0; at < bytes.length;) {
    const recordsAt = bytes.indexOf('\n', at) + 1;
    const [, shard, stateMs, length] = LINE.exec(bytes.toString('latin1', at, recordsAt)) ?? [];
    at = recordsAt + Number(length);
    if (!(at <= bytes.length)) throw new FormatError('a list of offers is garbled');
    const records = bytes.subarray(recordsAt, at);
    offers.push({ shard: Number(shard), stateMs: stateMs === '-' ? undefined : Number(stateMs), records });
  }
  return offers;
}
