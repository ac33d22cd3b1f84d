import { isValid } from '../../core/data/validate.js';
import { FormatError } from '../../core/errors.js';
import { nameSome } from '../../core/kube/names.js';
import type { Lease } from '../../core/kube/objects.js';
import { unpackKeyNames } from '../../core/load/key-names.js';
import { LEAST_SHOWN_RATE } from '../../core/load/meter.js';
import { MAX_SHOWN_KEYS, ShownLoads, unpackLoads } from '../../core/load/report.js';
import { readMemberLease, type MemberLease } from '../../core/member/record.js';
import { WaitReport, WAITS_REPORTED_EVERY_MS, type ReportedWait } from '../../core/member/wait-report.js';
import type { AssignedMember, Assignments } from '../../core/resource/assignments.js';
import { parseRanges } from '../../core/resource/ranges.js';
import { DEFAULT_LOAD } from '../../core/resource/placement-spec.js';
import { renewEveryMs } from '../../core/time/durations.js';

/** Well over the default lease's time between renewals, and over what clocks usually differ by. */
const OLD_REPORT_MS = 15_000;

/** Keys are encrypted in a Lease, and rules are pure, so the caller passes `unseal` from runtime/seal.ts. */
export type Unseal = (secret: string, sealed: string) => string | undefined;

export interface BusyKey {
  /** Users' text. Undefined if it has no name here, and then `whyNoKeys` says why. */
  key: string | undefined;
  /** `key` is only the beginning of a long key. */
  isCut?: true;
  shard: number;
  pod: string;
  callsPerSecond: number;
}

export interface MemberReport {
  lease: MemberLease;
  /** Since the renewal, by two wall clocks that may differ. */
  ageMs: number;
  /** By shard. It lacks those that are yet to be measured. */
  loads: Map<number, number>;
  /** Nothing from a released sidecar. */
  keys: BusyKey[] | undefined;
  /** By shard, with times as of now. `isGrouped`: the wait is one of many, and its times are bounds. */
  waits: Map<number, ReportedWait & { isGrouped: boolean }>;
}

/** What the members of a set say in their Leases. */
export interface Reports {
  /** Indexed by shard. NaN for one that no holder has reported. */
  loads: ArrayLike<number>;
  /** By member id. A member that is silent has none. */
  members: ReadonlyMap<string, MemberReport>;
}

/** Each list has the busiest first. Idle keys and shards are left out, and so are pods whose load is unknown. */
export interface Top {
  /** The busiest ten. Here and in `shards`, a shareable shard has an entry for each pod that serves it. */
  keys: BusyKey[];
  shards: { shard: number; pod: string; load: number }[];
  pods: { pod: string; load: number }[];
  /** A sentence, if some keys have no name, or some pods cannot count keys. */
  whyNoKeys?: string;
  /** Sentences about pods whose figures are missing or old. */
  warnings: string[];
}

function agedWaits(
  { waits, leaseSeconds }: MemberLease,
  shardCount: number,
  ageMs: number,
): MemberReport['waits'] {
  // A live member renews this often, so anything more is the clocks' difference.
  const sinceMs = Math.min(ageMs, renewEveryMs(leaseSeconds), 2 * WAITS_REPORTED_EVERY_MS);
  const entries = (isValid(WaitReport, waits) ? waits : []).flatMap((wait) => {
    const { forMs, leftMs, oldest } = wait;
    const shards = parseRanges(wait.shards, shardCount);
    const aged = {
      ...wait,
      isGrouped: shards.length > 1,
      forMs: forMs + sinceMs,
      leftMs: leftMs && Math.max(0, leftMs - sinceMs),
      oldest: oldest && { ...oldest, ageMs: oldest.ageMs + sinceMs },
    };
    return shards.map((shard) => [shard, aged] as const);
  });
  return new Map(entries);
}

function reportOf(
  { spec, status }: Assignments,
  { pod, grants }: AssignedMember,
  lease: MemberLease,
  nowMs: number,
  unseal: Unseal,
): MemberReport {
  const ageMs = Math.max(0, nowMs - Date.parse(lease.object.spec?.renewTime ?? '')) || 0;
  const shown = isValid(ShownLoads, lease.load) ? lease.load : undefined;
  const provisionalOf = unpackLoads(shown?.provisional);
  const loads = new Map<number, number>();
  for (const [shard, epoch] of grants) {
    const settled = lease.loadOf(shard, epoch);
    const load = Number.isNaN(settled) ? provisionalOf(shard, epoch) : settled;
    if (!Number.isNaN(load)) loads.set(shard, load);
  }
  const secret = spec.top?.nameKeys ? status?.keyNamesSecret : undefined;
  const names = unpackKeyNames((secret && shown?.names && unseal(secret, shown.names)) || '');
  const keys = (shown?.keys ?? [])
    .map(([shard, callsPerSecond], index): BusyKey => {
      const { key, isCut } = names[index] ?? {};
      return { key, ...(isCut && { isCut }), shard, pod, callsPerSecond };
    })
    .filter(({ shard }) => grants.has(shard));
  return { lease, ageMs, loads, keys: shown && keys, waits: agedWaits(lease, spec.shards, ageMs) };
}

/** `objects` are the Leases with the set's label, and `nowMs` is the wall clock. */
export function readReports(
  assignments: Assignments,
  objects: readonly Lease[],
  nowMs: number,
  unseal: Unseal,
): Reports {
  const rows = new Map(assignments.members.map((row) => [row.id, row]));
  const members = new Map<string, MemberReport>();
  for (const lease of objects.map(readMemberLease)) {
    if (lease instanceof FormatError) continue;
    const row = rows.get(lease.id);
    try {
      if (row && row.state !== 'Silent')
        members.set(row.id, reportOf(assignments, row, lease, nowMs, unseal));
    } catch (error) {
      // That member then counts as having no report, which `topOf` tells.
      if (!(error instanceof FormatError)) throw error;
    }
  }
  const loads = new Float64Array(assignments.spec.shards).fill(NaN);
  for (const report of members.values())
    for (const [shard, load] of report.loads) loads[shard] = (loads[shard] || 0) + load;
  return { loads, members };
}

function whyUnnamed({ spec, status }: Assignments): string {
  if (!spec.top?.nameKeys)
    return 'Keys can be secrets, so they have no names here. Set spec.top.nameKeys to true, and whoever may read this ShardSet sees them.';
  return status?.keyNamesSecret
    ? 'Some keys get their names when their pod next renews its Lease.'
    : 'Keys have no names until the operator has written status.keyNamesSecret. Is it running, and of this release?';
}

export function topOf(assignments: Assignments, reports: Reports): Top {
  const { members, spec } = assignments;
  const all = members.map((row) => ({ row, report: reports.members.get(row.id) }));
  const podsWhere = (is: (report: MemberReport | undefined, row: AssignedMember) => unknown): string =>
    nameSome(all.filter(({ report, row }) => is(report, row)).map(({ row }) => row.pod));
  const isUnknown = (report: MemberReport | undefined, { grants }: AssignedMember): boolean =>
    !report || (grants.size > 0 && report.loads.size === 0);

  // A count of calls only ever tends to zero. The app's own numbers can be of any size.
  const least = (spec.load ?? DEFAULT_LOAD).source === 'Calls' ? LEAST_SHOWN_RATE : Number.MIN_VALUE;
  const known = all.flatMap(({ row, report }) => {
    if (isUnknown(report, row)) return [];
    const held = Array.from(report?.loads ?? [], ([shard, load]) => ({ shard, pod: row.pod, load }));
    const load = Number(held.reduce((sum, each) => sum + each.load, 0).toPrecision(6));
    return { pod: row.pod, load: load < least ? 0 : load, busy: held.filter((each) => each.load >= least) };
  });
  const byLoad = (a: { load: number }, b: { load: number }): number => b.load - a.load;
  const keys = all
    .flatMap(({ report }) => report?.keys ?? [])
    .sort((a, b) => b.callsPerSecond - a.callsPerSecond)
    .slice(0, MAX_SHOWN_KEYS);

  const older = podsWhere((report) => report && !report.keys);
  const unknown = podsWhere(isUnknown);
  const isOld = (report: MemberReport | undefined): boolean => (report?.ageMs ?? 0) > OLD_REPORT_MS;
  const old = podsWhere(isOld);
  const oldestSeconds = Math.round(Math.max(0, ...all.map(({ report }) => report?.ageMs ?? 0)) / 1000);
  const whyNoKeys = [
    keys.some(({ key }) => key === undefined) && whyUnnamed(assignments),
    older && `No keys are counted in ${older}, whose sidecar is of an older release.`,
  ]
    .filter(Boolean)
    .join(' ');
  return {
    keys,
    shards: known.flatMap(({ busy }) => busy).sort(byLoad),
    pods: known.map(({ pod, load }) => ({ pod, load })).sort(byLoad),
    ...(whyNoKeys && { whyNoKeys }),
    warnings: [
      unknown && `No load has been reported by ${unknown}.`,
      old &&
        `The figures of ${old} are up to ${oldestSeconds} s old, since they come with each Lease renewal.`,
    ].filter(Boolean),
  };
}
