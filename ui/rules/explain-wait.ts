import type { WaitStage } from '../../core/member/wait-report.js';
import type { WorkKind } from '../../core/member/work.js';
import type { AssignedMember, Assignments } from '../../core/resource/assignments.js';
import type { Reports } from './top.js';

const WORK: Record<WorkKind, [one: string, several: string]> = {
  call: ['a call', 'calls'],
  stream: ['a stream', 'streams'],
  websocket: ['a WebSocket', 'WebSockets'],
  hold: ['a hold', 'holds'],
  session: ['a session', 'sessions'],
  issued: ['the use of ids that the app issued', 'uses of ids that the app issued'],
};

const STAGES: Record<WaitStage, string> = {
  start: "the shard's own start to end",
  turn: 'its turn, while the state of other shards moves',
  closing: 'WebSockets or streams to close',
  app_calls: "the app to finish its own calls, such as entities' messages",
  app: 'the app to say that it has let go',
  promise: 'the end of the time for which the app was promised the shard',
};

/** What the move of one shard is waiting for, as its owner last reported it. */
export interface WaitExplanation {
  /** The kind of the oldest work, or what else it waits for. */
  on: string;
  /** Since the owner learned of the move. */
  seconds: number;
  /** The same in words. */
  waited: string;
  /** Until the owner loses the shard. Null if there is no deadline. */
  secondsLeft: number | null;
  /** How much work there is of each kind. Empty for a pod's shards beyond its longest waits. */
  work: Record<string, number>;
  oldest: { seconds: number; method?: string; requestId?: string } | null;
  /** A phrase that can follow "waits for". */
  explanation: string;
}

/** A later release may report a word that this one lacks. */
function lookUp<T>(words: Record<string, T>, word: string): T | undefined {
  return Object.hasOwn(words, word) ? words[word] : undefined;
}

function counted(kind: string, count: number): string {
  const [one, several] = lookUp(WORK, kind) ?? [kind, `of ${kind}`];
  return count === 1 ? one : `${count} ${several}`;
}

export function duration(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

function phraseFor({ on, work, oldest }: Omit<WaitExplanation, 'explanation' | 'waited'>): string {
  const one = lookUp(STAGES, on) ?? counted(on, 1);
  if (!oldest) return one;
  const { seconds, method, requestId } = oldest;
  const named = [method, requestId && `request ${requestId}`].filter(Boolean).join(', ');
  const which = `${one}${named && ` (${named})`} that began ${duration(seconds)} ago`;
  const counts = Object.entries(work);
  if (counts.reduce((sum, [, count]) => sum + count, 0) <= 1) return which;
  const all = counts.map(([kind, count]) => counted(kind, count)).join(', ');
  return `${all.replace(/, ([^,]+)$/, ' and $1')}. The oldest is ${which}`;
}

/** Nothing if the shard is to stay, or its holder has reported no wait, as a released sidecar never does. */
export function waitOf(
  { postponed }: Assignments,
  holder: AssignedMember,
  shard: number,
  reports: Reports | undefined,
): WaitExplanation | undefined {
  const report = reports?.members.get(holder.id);
  const wait = report?.waits.get(shard);
  // A pod drains whether or not an operator is there to write it down.
  const isToMove = holder.releasing.has(shard) || postponed.has(shard) || report?.lease.state === 'Draining';
  if (!wait || !isToMove) return undefined;
  const { on, forMs, leftMs, work = {}, oldest, isGrouped } = wait;
  const facts = {
    on,
    seconds: Math.floor(forMs / 1000),
    secondsLeft: leftMs === undefined ? null : Math.ceil(leftMs / 1000),
    work,
    oldest: oldest
      ? { seconds: Math.floor(oldest.ageMs / 1000), method: oldest.method, requestId: oldest.requestId }
      : null,
  };
  const waited = `${isGrouped ? 'at least ' : ''}${duration(facts.seconds)}`;
  return { ...facts, explanation: phraseFor(facts), waited };
}
