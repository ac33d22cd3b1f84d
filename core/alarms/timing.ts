import { messageOf, Problem } from '../errors.js';
import { checkText, MAX_ALARM_NAME_BYTES } from '../limits.js';

/** The last moment that a Date can hold. */
const MAX_TIME_MS = 8.64e15;
const KINDS = ['at', 'afterMs', 'everyMs', 'cron'];

/** When an alarm is due: once, at a time or after a delay, or again and again. A cron's zone is UTC by default. */
export type AlarmTime =
  | { at: Date | number }
  | { afterMs: number }
  | { everyMs: number }
  | { cron: string; timeZone?: string };

/** The next occurrence, and the rule for those after it. */
export interface Timing {
  dueMs: number;
  everyMs?: number;
  cron?: string;
  timeZone?: string;
}

/** The first match after that time, if there is one. Throws for a pattern or a zone that it does not know. */
export type NextCronTime = (cron: string, timeZone: string, afterMs: number) => number | undefined;

function refuse(detail: string): never {
  throw new Problem('bad_request', detail);
}

function wholeMs(name: string, value: unknown, min: number, max: number): number {
  if (typeof value === 'number' && value >= min && value <= max) return Math.ceil(value);
  const given = typeof value === 'number' ? value : `a value of type ${typeof value}`;
  return refuse(
    `${name} must be a number of milliseconds from ${min}, within the range of a Date, not ${given}`,
  );
}

function cronTiming(cron: unknown, timeZone: unknown, nowMs: number, nextCronTime: NextCronTime): Timing {
  if (typeof cron !== 'string' || typeof timeZone !== 'string') refuse('cron and timeZone must be strings');
  checkText('cron', cron, MAX_ALARM_NAME_BYTES);
  checkText('timeZone', timeZone, MAX_ALARM_NAME_BYTES);
  let dueMs: number | undefined;
  try {
    dueMs = nextCronTime(cron, timeZone, nowMs);
  } catch (error) {
    refuse(`cron "${cron}" in ${timeZone} cannot be used: ${messageOf(error)}`);
  }
  return dueMs === undefined ? refuse(`cron "${cron}" never comes due`) : { dueMs, cron, timeZone };
}

export function timingOf(time: AlarmTime, nowMs: number, nextCronTime: NextCronTime): Timing {
  const fields: Record<string, unknown> = typeof time === 'object' ? { ...time } : {};
  const given = Object.keys(fields).filter((name) => fields[name] !== undefined);
  const [kind = '', ...more] = given.filter((name) => name !== 'timeZone' || !given.includes('cron'));
  if (!KINDS.includes(kind) || more.length > 0)
    refuse('the time must have exactly one of at, afterMs, everyMs and cron, and timeZone only with cron');
  const { at, afterMs, everyMs, cron, timeZone = 'UTC' } = fields;
  if (kind === 'cron') return cronTiming(cron, timeZone, nowMs, nextCronTime);
  if (kind === 'at') return { dueMs: wholeMs(kind, at instanceof Date ? at.getTime() : at, 0, MAX_TIME_MS) };
  if (kind === 'afterMs') return { dueMs: nowMs + wholeMs(kind, afterMs, 0, MAX_TIME_MS - nowMs) };
  const periodMs = wholeMs(kind, everyMs, 1, MAX_TIME_MS - nowMs);
  return { dueMs: nowMs + periodMs, everyMs: periodMs };
}

/** The first occurrence that is still to come. A late delivery does not shift it. */
export function followingMs(timing: Timing, nowMs: number, nextCronTime: NextCronTime): number | undefined {
  const { dueMs, everyMs, cron, timeZone = 'UTC' } = timing;
  const fromMs = Math.max(nowMs, dueMs);
  if (cron !== undefined) return nextCronTime(cron, timeZone, fromMs);
  return everyMs === undefined ? undefined : dueMs + everyMs * (Math.floor((fromMs - dueMs) / everyMs) + 1);
}
