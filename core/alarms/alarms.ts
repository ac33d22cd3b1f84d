// The alarms of one key. A list is never changed in place, so keeping the old one is all that a rollback needs.
import { FormatError, Problem } from '../errors.js';
import { findJsonLoss } from '../data/json-loss.js';
import { validTraceparent } from '../http/trace.js';
import {
  checkText,
  MAX_ALARM_BYTES,
  MAX_ALARM_NAME_BYTES,
  MAX_ALARM_RETRY_MS,
  MAX_ALARMS,
} from '../limits.js';
import { backoffMs } from '../time/durations.js';
import { followingMs, timingOf, type AlarmTime, type NextCronTime, type Timing } from './timing.js';

const ALARMS_FORMAT_VERSION = 1;
/** Skips the shortest pauses of the usual backoff, since a handler may call a service that is down. */
const SKIPPED_BACKOFF_STEPS = 3;
/** A try that never reports back may have killed its process, and must not go on to kill the next owner's at once. */
const SKIPPED_CRASH_STEPS = 8;

export interface Alarm extends Timing {
  name: string;
  /** The message. */
  json: string;
  /** How often this occurrence has been tried, and when it is tried again. A try counts as failed until it commits. */
  failures?: number;
  retryAtMs?: number;
  /** The trace that set it. Only its first occurrence goes on in that, so that no trace is endless. */
  traceparent?: string;
}

/** What an alarm is set in the course of. */
export interface AlarmTrace {
  traceparent: string | undefined;
  /** The name of the alarm that is being handled, if any. One that sets itself again counts as repeating. */
  runningAlarm: string | undefined;
}

export type Alarms = readonly Readonly<Alarm>[];

/** One try at one occurrence. The first has the number 1. */
export interface AlarmAttempt extends Pick<Alarm, 'name' | 'dueMs'> {
  number: number;
}

export const NO_ALARMS: Alarms = [];

const wakeMsOf = ({ retryAtMs, dueMs }: Alarm): number => retryAtMs ?? dueMs;

function earliest(alarms: Alarms): Alarm | undefined {
  let first: Alarm | undefined;
  for (const alarm of alarms) if (!first || wakeMsOf(alarm) < wakeMsOf(first)) first = alarm;
  return first;
}

/** When the key is next to be woken. */
export function nextWakeMs(alarms: Alarms): number | undefined {
  const first = earliest(alarms);
  return first && wakeMsOf(first);
}

export function firstDue(alarms: Alarms, nowMs: number): Alarm | undefined {
  const first = earliest(alarms);
  return first && wakeMsOf(first) <= nowMs ? first : undefined;
}

function jsonOf(message: unknown): string {
  const loss = findJsonLoss(message);
  if (loss) throw new Problem('bad_request', `message${loss.path} is ${loss.what}, which JSON would lose`);
  return JSON.stringify(message) ?? 'null';
}

function repeatsAlike(a: Timing, b: Timing): boolean {
  const repeats = a.everyMs !== undefined || a.cron !== undefined;
  return repeats && a.everyMs === b.everyMs && a.cron === b.cron && a.timeZone === b.timeZone;
}

/**
 * Adds an alarm, or replaces the one of that name. One that repeats as before keeps its next occurrence.
 * Otherwise a start hook that schedules it would put off the very occurrence that started the entity.
 */
export function schedule(
  alarms: Alarms,
  { name, time, message, trace }: { name: string; time: AlarmTime; message: unknown; trace?: AlarmTrace },
  nowMs: number,
  nextCronTime: NextCronTime,
): Alarms {
  if (typeof name !== 'string') throw new Problem('bad_request', 'the name is not a string');
  checkText('the name', name, MAX_ALARM_NAME_BYTES);
  const [timing, json] = [timingOf(time, nowMs, nextCronTime), jsonOf(message)];
  const known = alarms.find((alarm) => alarm.name === name);
  const goesOn = known && repeatsAlike(known, timing);
  if (goesOn && known.json === json) return alarms;
  // The same occurrence keeps its count of tries, or a start hook would wipe it out before each.
  const wasTried = known?.dueMs === timing.dueMs && known.failures;
  const tries = wasTried ? { failures: known.failures, retryAtMs: known.retryAtMs } : {};
  const traceparent = trace?.runningAlarm === name ? undefined : validTraceparent(trace?.traceparent);
  const next = [
    ...unschedule(alarms, name),
    goesOn ? { ...known, json } : { name, json, ...timing, ...tries, ...(traceparent && { traceparent }) },
  ];
  if (next.length > MAX_ALARMS) throw new Problem('too_large', `a key has at most ${MAX_ALARMS} alarms`);
  if (next.reduce((bytes, alarm) => bytes + Buffer.byteLength(alarm.json), 0) > MAX_ALARM_BYTES)
    throw new Problem('too_large', `the messages of a key's alarms take at most ${MAX_ALARM_BYTES} bytes`);
  return next;
}

export function unschedule(alarms: Alarms, name: string): Alarms {
  return alarms.some((alarm) => alarm.name === name) ? alarms.filter((alarm) => alarm.name !== name) : alarms;
}

/** The alarms once this occurrence has been delivered. It stands for all that have been missed until now. */
export function afterDelivery(alarms: Alarms, due: Alarm, nowMs: number, nextCronTime: NextCronTime): Alarms {
  const { name, json, everyMs, cron, timeZone } = due;
  const [others, dueMs] = [unschedule(alarms, name), followingMs(due, nowMs, nextCronTime)];
  return dueMs === undefined ? others : [...others, { name, json, dueMs, everyMs, cron, timeZone }];
}

export function nextAttempt({ name, dueMs, failures = 0 }: Alarm): AlarmAttempt {
  return { name, dueMs, number: failures + 1 };
}

/** Returns nothing if it is gone: a hook may have moved it, or a commit that was in doubt may have landed. */
export function occurrenceOf(alarms: Alarms, attempt: AlarmAttempt): Alarm | undefined {
  return alarms.find(({ name, dueMs }) => name === attempt.name && dueMs === attempt.dueMs);
}

/** Counts the try, and sets the time of the next. One that has `begun` is stored before its hooks run. */
export function afterAttempt(
  alarms: Alarms,
  attempt: AlarmAttempt,
  outcome: 'begun' | 'failed' | 'gaveWay',
  nowMs: number,
  random: number,
): Alarms {
  const known = occurrenceOf(alarms, attempt);
  if (!known) return alarms;
  const steps = attempt.number + (outcome === 'begun' ? SKIPPED_CRASH_STEPS : SKIPPED_BACKOFF_STEPS);
  const pauseMs = outcome === 'gaveWay' ? 0 : backoffMs(steps, MAX_ALARM_RETRY_MS, random);
  const postponed = { ...known, failures: attempt.number, retryAtMs: Math.ceil(nowMs + pauseMs) };
  return alarms.map((alarm) => (alarm === known ? postponed : alarm));
}

export function formatAlarms(alarms: Alarms): string {
  return JSON.stringify({ formatVersion: ALARMS_FORMAT_VERSION, alarms });
}

function isAlarm(value: unknown): value is Alarm {
  const { name, json, dueMs, everyMs = 1, retryAtMs = 0, failures = 0 } = (value ?? {}) as Partial<Alarm>;
  const areWhole = [dueMs, everyMs, retryAtMs, failures].every(Number.isSafeInteger);
  return typeof name === 'string' && typeof json === 'string' && areWhole && everyMs > 0;
}

export function parseAlarms(text: string | undefined): Alarms {
  if (text === undefined) return NO_ALARMS;
  const { formatVersion, alarms } = (JSON.parse(text) ?? {}) as { formatVersion?: number; alarms?: unknown };
  if (formatVersion !== ALARMS_FORMAT_VERSION)
    throw new FormatError(`the alarms have format ${formatVersion}, which this release does not know`);
  if (!Array.isArray(alarms) || !alarms.every(isAlarm))
    throw new FormatError('the alarms break their format');
  return alarms;
}
