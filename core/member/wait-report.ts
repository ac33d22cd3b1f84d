import { Type, type Static } from '@sinclair/typebox';
import { addToCount } from '../data/counts.js';
import { append } from '../data/groups.js';
import { formatRanges } from '../resource/ranges.js';
import type { WorkKind, WorkTable } from './work.js';

/** These keep a renewal small. The longest waits are told one by one, and the next by what they wait for. */
export const MAX_DETAILED_WAITS = 32;
export const MAX_REPORTED_WAITS = 1024;
/** However long its lease, a member with a move under way renews this often, so that its report is of use. */
export const WAITS_REPORTED_EVERY_MS = 4000;

/**
 * What a move waits for once the shard has no work. `start`: the shard's own start. `turn`: the state of other shards.
 * `closing`: subscriptions that were told to close. `app_calls`: what the app runs by itself, such as entities' messages.
 * `app`: its word that it has let go. `promise`: the end of the time for which it was promised the shard.
 */
export type WaitStage = 'start' | 'turn' | 'closing' | 'app_calls' | 'app' | 'promise';

const Ms = Type.Integer({ minimum: 0, maximum: Number.MAX_SAFE_INTEGER });
const Word = Type.String({ maxLength: 32 });
/** A caller can choose these two, so only the usual forms are passed on. */
const METHOD = /^[A-Z-]{1,16}$/;
const REQUEST_ID = /^[!-~]{1,128}$/;

/** Times are as of the renewal. Anyone who can read Leases sees this, so it has no key, path or session id. */
const ReportedWait = Type.Object({
  /** As ranges. */
  shards: Type.String({ maxLength: 6 * MAX_REPORTED_WAITS }),
  /** The kind of the oldest work, or a `WaitStage`. A later release may have other words. */
  on: Word,
  /** Since the member learned of the move. Of several shards, the least. */
  forMs: Ms,
  /** Until the shard is lost. Absent if there is no deadline. Of several shards, the most. */
  leftMs: Type.Optional(Ms),
  /** How much work there is of each kind. */
  work: Type.Optional(Type.Record(Word, Ms)),
  oldest: Type.Optional(
    Type.Object({
      ageMs: Ms,
      method: Type.Optional(Type.String({ pattern: METHOD.source })),
      requestId: Type.Optional(Type.String({ pattern: REQUEST_ID.source })),
    }),
  ),
});
export type ReportedWait = Static<typeof ReportedWait>;
export const WaitReport = Type.Array(ReportedWait, { maxItems: 2 * MAX_DETAILED_WAITS });

export interface WaitingMove {
  shard: number;
  sinceMs: number;
  deadlineMs: number;
  stage: WaitStage;
}

const usual = (text: string | undefined, form: RegExp): string | undefined =>
  text !== undefined && form.test(text) ? text : undefined;

function timesOf(moves: readonly WaitingMove[], nowMs: number): Omit<ReportedWait, 'on'> {
  const leftMs = Math.max(nowMs, ...moves.map(({ deadlineMs }) => deadlineMs)) - nowMs;
  return {
    shards: formatRanges(moves.map(({ shard }) => shard)),
    forMs: Math.max(0, Math.round(nowMs - Math.max(...moves.map(({ sinceMs }) => sinceMs)))),
    leftMs: leftMs === Infinity ? undefined : Math.round(leftMs),
  };
}

function detailOf(move: WaitingMove, table: WorkTable, nowMs: number): ReportedWait {
  const [oldest] = table.in(move.shard);
  if (!oldest) return { ...timesOf([move], nowMs), on: move.stage };
  const counts = new Map<WorkKind, number>();
  for (const { about } of table.in(move.shard)) addToCount(counts, about.kind, 1);
  const { kind, method, requestId } = oldest.about;
  return {
    ...timesOf([move], nowMs),
    on: kind,
    work: Object.fromEntries(counts),
    oldest: {
      ageMs: Math.max(0, Math.round(nowMs - oldest.sinceMs)),
      method: usual(method, METHOD),
      requestId: usual(requestId, REQUEST_ID),
    },
  };
}

/** The longest first. */
export function reportWaits(moves: readonly WaitingMove[], table: WorkTable, nowMs: number): ReportedWait[] {
  const sorted = moves
    .map((move) => ({ move, atMs: Math.min(move.sinceMs, table.oldestSinceMs(move.shard)) }))
    .sort((a, b) => a.atMs - b.atMs)
    .slice(0, MAX_REPORTED_WAITS)
    .map(({ move }) => move);
  const groups = new Map<string, WaitingMove[]>();
  for (const move of sorted.slice(MAX_DETAILED_WAITS)) {
    const [oldest] = table.in(move.shard);
    append(groups, oldest?.about.kind ?? move.stage, move);
  }
  return [
    ...sorted.slice(0, MAX_DETAILED_WAITS).map((move) => detailOf(move, table, nowMs)),
    ...Array.from(groups, ([on, group]) => ({ ...timesOf(group, nowMs), on })),
  ];
}
