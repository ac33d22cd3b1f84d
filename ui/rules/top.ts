import { FormatError } from '../../core/errors.js';
import type { Lease } from '../../core/kube/objects.js';
import { KnownLoads } from '../../core/load/known-loads.js';
import { memberLoads } from '../../core/load/members.js';
import { readMemberLease, type MemberLease } from '../../core/member/record.js';
import type { Assignments } from '../../core/resource/assignments.js';

/** Keys are encrypted in a Lease, and rules are pure, so the caller passes `unseal` from runtime/seal.ts. */
export type Unseal = (secret: string, sealed: string) => string | undefined;

/** What the members of a set say in their Leases. */
export interface Reports {
  /** Indexed by shard. NaN for one that no holder has reported. */
  loads: ArrayLike<number>;
  /** By member id. */
  leases: ReadonlyMap<string, MemberLease>;
}

/** Each list has the busiest first, and nothing that is idle, except pods. Keys are users' text. */
export interface Top {
  /** `key` is undefined if the set does not name its keys. */
  keys: { key: string | undefined; shard: number; pod: string; callsPerSecond: number }[];
  shards: { shard: number; pod: string; load: number }[];
  pods: { pod: string; load: number }[];
  /** A sentence, if some keys have no name, or some pods report none. */
  whyNoKeys?: string;
}

/** `objects` are the Leases with the set's label, and `nowMs` is the wall clock. */
export function readReports(
  { uid, spec, members }: Assignments,
  objects: readonly Lease[],
  _nowMs: number,
  _unseal: Unseal,
): Reports {
  const leases = new Map(
    objects
      .map(readMemberLease)
      .flatMap((lease) => (lease instanceof FormatError ? [] : [[lease.id, lease]])),
  );
  const known = new KnownLoads();
  known.update(
    uid,
    spec.shards,
    members.map((row) => ({ row, loadOf: leases.get(row.id)?.loadOf })),
  );
  return { loads: known.loads ?? new Float64Array(spec.shards).fill(NaN), leases };
}

export function topOf({ members, owners }: Assignments, { loads }: Reports): Top {
  const byLoad = (a: { load: number }, b: { load: number }): number => b.load - a.load;
  const shards = Array.from(loads).flatMap((load, shard) => {
    const pod = owners[shard]?.pod;
    return pod !== undefined && load > 0 ? [{ shard, pod, load }] : [];
  });
  const totals = memberLoads(members, loads);
  const pods = members.map(({ pod }, index) => ({ pod, load: totals[index] ?? 0 }));
  return { keys: [], shards: shards.sort(byLoad), pods: pods.sort(byLoad) };
}
