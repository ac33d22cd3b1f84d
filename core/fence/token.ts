import { Problem } from '../errors.js';
import { MAX_SHARDS, MAX_TOKEN_BYTES } from '../limits.js';

/** Stamps are ordered by epoch, then by sequence. */
export interface Stamp {
  epoch: number;
  sequence: number;
}

export interface Token extends Stamp {
  /** `namespace/name` */
  set: string;
  shard: number;
}

const TOKEN = /^v1:([-a-z0-9]{1,63}\/[-.a-z0-9]{1,63}):(0|[1-9]\d{0,4}):([1-9]\d{0,15}):([1-9]\d{0,15})$/;

export function formatToken({ set, shard, epoch, sequence }: Token): string {
  return `v1:${set}:${shard}:${epoch}:${sequence}`;
}

export function parseToken(text: string): Token {
  if (text.length > MAX_TOKEN_BYTES)
    throw new Problem('bad_token', `token is longer than ${MAX_TOKEN_BYTES} bytes`);
  const [, set, ...numbers] = TOKEN.exec(text) ?? [];
  const [shard = 0, epoch = 0, sequence = 0] = numbers.map(Number);
  if (set === undefined || shard >= MAX_SHARDS || Math.max(epoch, sequence) > Number.MAX_SAFE_INTEGER)
    throw new Problem('bad_token', 'token is not of the form v1:NAMESPACE/SET:SHARD:EPOCH:SEQUENCE');
  return { set, shard, epoch, sequence };
}
