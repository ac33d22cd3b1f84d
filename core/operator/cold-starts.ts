// Counts the starts that lost state, and gives them their Events.
import type { Assignments } from '../resource/assignments.js';
import { shardsOf } from '../resource/moves.js';
import { formatRanges } from '../resource/ranges.js';
import type { Status } from '../resource/status.js';
import {
  explainStart,
  isStartResult,
  ORDINARY_STARTS,
  unpackStarts,
  type Starts,
} from '../resource/transfers.js';
import type { LiveMember } from './member-list.js';
import type { Notice, Pass } from './pass.js';

const MAX_NOTICE_RANGE_CHARACTERS = 200;
/** The longest that an Event waits for more starts to end. */
const GATHER_MS = 5000;

/** By result: how many more cold starts the Leases count than the status does. */
function newColdStarts({ members }: Assignments, { memory }: Pass): Map<string, number> {
  const counts = new Map<string, number>();
  for (const row of members)
    for (const { result, count } of memory.observedLeases.get(row.id)?.lease.coldStarts ?? []) {
      const known = row.coldStarts?.find((each) => each.result === result)?.count ?? 0;
      if (count > known && isStartResult(result))
        counts.set(result, (counts.get(result) ?? 0) + count - known);
    }
  return counts;
}

/** The set's count goes on in its status, since a sidecar's dies with its pod, and a leader's with its term. */
function totalsWith(
  counted: ReadonlyMap<string, number>,
  before: Status['coldStarts'],
): Status['coldStarts'] {
  if (counted.size === 0) return before;
  const totals = new Map(counted);
  for (const { result, count } of before ?? []) totals.set(result, count + (totals.get(result) ?? 0));
  return [...totals].map(([result, count]) => ({ result, count: Math.min(count, Number.MAX_SAFE_INTEGER) }));
}

/**
 * One Event for each kind of new cold start. `counted` includes the starts that `starts` lacks, because it has no room
 * for them or their shards have moved on already.
 */
export function coldStartNotices(
  starts: Starts[] = [],
  before: Starts[] = [],
  counted: ReadonlyMap<string, number> = new Map(),
): Notice[] {
  const isCold = ({ result }: Starts): boolean => !ORDINARY_STARTS.includes(result);
  const cold = new Map(starts.filter(isCold).map((entry) => [entry.result, shardsOf(entry)]));
  const known = unpackStarts(cold.size > 0 ? before.filter(isCold) : []);
  return [...new Set([...cold.keys(), ...counted.keys()])].flatMap((result): Notice[] => {
    const shards = cold.get(result)?.filter((shard) => known.get(shard) !== result) ?? [];
    const count = Math.max(shards.length, counted.get(result) ?? 0);
    if (count === 0) return [];
    const ranges = formatRanges(shards);
    const isNamed = count === shards.length && ranges.length <= MAX_NOTICE_RANGE_CHARACTERS;
    const howMany = count === 1 ? 'one shard' : `${count} shards`;
    const which = isNamed ? `shard ${ranges}` : howMany;
    const message = `The start of ${which} was ${explainStart(result)} (${result}).`;
    return [{ type: 'Warning', reason: 'ColdStart', message }];
  });
}

/**
 * Several pods take over from one that has crashed, and report their starts bit by bit. So that these get one Event, it
 * waits while shards are starting. The members' rows keep their old counts meanwhile, so a new leader would still post it.
 */
export function reportColdStarts(
  set: Assignments,
  live: readonly LiveMember[],
  { starts, isAnyStarting }: { starts?: Starts[]; isAnyStarting: boolean },
  pass: Pass,
): { notices: Notice[]; totals: Status['coldStarts'] } {
  const { memory, deadlines, nowMs } = pass;
  const counted = newColdStarts(set, pass);
  const before = memory.startsAlreadyTold ?? set.status?.starts ?? [];
  memory.startsAlreadyTold = undefined;
  if (counted.size > 0 && isAnyStarting) {
    const rows = new Map(live.map(({ row }) => [row.id, row]));
    // A row that is dropped takes its count with it.
    const keepsAllRows = set.members.every(({ id }) => rows.has(id));
    // The wait starts afresh once the status has counted what the last one gathered.
    const sinceMs = memory.since(`cold starts after ${JSON.stringify(set.status?.coldStarts)}`, nowMs);
    if (keepsAllRows && !deadlines.passedOrSchedule(sinceMs + GATHER_MS)) {
      for (const { id, coldStarts } of set.members) Object.assign(rows.get(id) ?? {}, { coldStarts });
      memory.startsAlreadyTold = before;
      return { notices: [], totals: set.status?.coldStarts };
    }
  }
  return {
    notices: coldStartNotices(starts, before, counted),
    totals: totalsWith(counted, set.status?.coldStarts),
  };
}
