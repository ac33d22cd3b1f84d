import { Type, type Static } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import { MAX_SHARDS } from '../limits.js';
import { formatRanges, parseRanges } from '../resource/ranges.js';

/** Anything less counts as no load. */
export const LEAST_LOAD = 1e-6;
export const MAX_LOAD = 1e12;
/** Keeps a renewal small. Balance is decided by the heavy shards. */
export const MAX_LISTED_LOADS = 512;

const Load = Type.Number({ minimum: 0, maximum: MAX_LOAD });

/** A member's smoothed load for each shard, as its Lease carries it. */
export const PackedLoads = Type.Object({
  /** It speaks only of grants with epochs up to this. Later ones are still being measured. */
  asOf: Type.Integer({ minimum: 0, maximum: Number.MAX_SAFE_INTEGER }),
  /** The heaviest shards as ranges, and their loads in that order. */
  shards: Type.String({ maxLength: 6 * MAX_LISTED_LOADS }),
  values: Type.Array(Load, { maxItems: MAX_LISTED_LOADS }),
  /** The mean of the others. */
  rest: Load,
});
export type PackedLoads = Static<typeof PackedLoads>;

/** Enough to show where the load is. */
export const MAX_SHOWN_LOADS = 128;
export const MAX_SHOWN_KEYS = 10;

/**
 * What a member adds for people to read, and no placement uses. It is inside the record's `load`, since that is the field
 * whose changes a released operator makes no pass for.
 */
export const ShownLoads = Type.Object({
  /** Of the grants after `asOf`: those that are young, and all those of a set that is not placed by load. */
  provisional: PackedLoads,
  /** The shard and the calls per second of each of the busiest keys, the busiest first. */
  keys: Type.Optional(
    Type.Array(Type.Tuple([Type.Integer({ minimum: 0, maximum: MAX_SHARDS - 1 }), Load]), {
      maxItems: MAX_SHOWN_KEYS,
    }),
  ),
  /** Their names, encrypted with `status.keyNamesSecret`. */
  names: Type.Optional(Type.String({ maxLength: 8192 })),
});
export type ShownLoads = Static<typeof ShownLoads>;

export function roundedLoad(load: number): number {
  return load < LEAST_LOAD ? 0 : Number(Math.min(load, MAX_LOAD).toPrecision(3));
}

export function packLoads(
  loads: readonly [shard: number, load: number][],
  asOf: number,
  maxListed = MAX_LISTED_LOADS,
): PackedLoads {
  const heaviestFirst = loads.toSorted(([, a], [, b]) => b - a);
  const listed = heaviestFirst.slice(0, maxListed).filter(([, load]) => roundedLoad(load) > 0);
  const others = heaviestFirst.slice(listed.length);
  listed.sort(([a], [b]) => a - b);
  return {
    asOf,
    shards: formatRanges(listed.map(([shard]) => shard)),
    values: listed.map(([, load]) => roundedLoad(load)),
    rest: roundedLoad(others.reduce((sum, [, load]) => sum + load, 0) / others.length || 0),
  };
}

/** The load of a grant, or NaN if the report does not speak of it. */
export type LoadOfGrant = (shard: number, epoch: number) => number;

export function unpackLoads(report: PackedLoads | undefined): LoadOfGrant {
  if (!report) return () => NaN;
  const { asOf, values, rest } = report;
  const shards = parseRanges(report.shards, MAX_SHARDS);
  if (shards.length !== values.length) throw new FormatError('the loads do not match their shards');
  const listed = new Map(shards.map((shard, index) => [shard, values[index]]));
  return (shard, epoch) => (epoch > asOf ? NaN : (listed.get(shard) ?? rest));
}
