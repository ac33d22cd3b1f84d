// Recurring tasks. An occurrence's task and the schedule's next time are one commit, so no failover can split them.
import { randomUUID } from 'node:crypto';
import { Cron } from 'croner';
import type { DurableShard } from 'shardset/client';
import { invalid, SqsError, type Result } from '../errors.js';
import {
  SCHEDULE_PARTITION,
  taskId,
  withTaskAttributes,
  type Content,
  type Draft,
  type Settings,
} from '../model.js';
import { checkAcceptable } from '../settings.js';

const MAX_SCHEDULES = 1000;
const PAGE_SIZE = 100;
/** So that catching up does not hold up the pod. */
const OCCURRENCES_PER_TURN = 100;
const RETRY_MS = 1000;

export interface ScheduleDefinition {
  name: string;
  cron: string;
  timeZone: string;
  /** An occurrence that is later than this gets no task. */
  catchUpSeconds: number;
  template: { content: Content; bytes: number; group?: string; priority: number };
}

export interface Schedule extends ScheduleDefinition {
  /** The first occurrence that has no task yet. Absent when the pattern has no more. */
  nextAt?: number;
  last?: { at: number; taskId: string };
  /** The latest span whose occurrences were too late. */
  skipped?: { from: number; until: number };
  /** Why the occurrence that is due has no task yet. */
  error?: string;
}

export function nextOccurrence(cron: string, timeZone: string, afterMs: number): number | undefined {
  // The library would read it as a date.
  if (cron.includes(':')) throw invalid('Cron must be a pattern, which has no colon.');
  try {
    return new Cron(cron, { timezone: timeZone }).nextRun(new Date(afterMs))?.getTime();
  } catch (error) {
    throw invalid(`The pattern "${cron}" in ${timeZone} cannot be used: ${(error as Error).message}`);
  }
}

export class Schedules {
  /** When `fire` next has work. */
  dueAt = Infinity;
  private readonly byName = new Map<string, Schedule>();
  private readonly retryAt = new WeakMap<Schedule, number>();

  constructor(
    private readonly shard: DurableShard,
    private readonly prefix: string,
    private readonly settings: () => Settings,
    private readonly send: (drafts: Draft[]) => Result<object>[],
  ) {}

  load(stored: Schedule[]): void {
    for (const schedule of stored) this.byName.set(schedule.name, schedule);
    this.findEarliest();
  }

  /** The same pattern and zone keep their next occurrence, so an app may set its schedules at each start. */
  set(definition: ScheduleDefinition): Schedule {
    const { shard, byName } = this;
    const { name, cron, timeZone } = definition;
    const old = byName.get(name);
    if (!old && byName.size >= MAX_SCHEDULES)
      throw new SqsError('OverLimit', `A queue can have at most ${MAX_SCHEDULES} schedules.`);
    const now = shard.now();
    checkAcceptable(this.settings(), { ...occurrenceContent(definition, now), task: { priority: 0 } });
    const isSameTiming = old?.cron === cron && old.timeZone === timeZone;
    const nextAt = isSameTiming
      ? old.nextAt
      : nextOccurrence(cron, timeZone, Math.max(now, old?.last?.at ?? now));
    if (!isSameTiming && nextAt === undefined) throw invalid(`The pattern "${cron}" never comes due.`);
    const schedule = { ...definition, nextAt, last: old?.last, skipped: old?.skipped };
    this.save(schedule);
    this.findEarliest();
    return { ...schedule };
  }

  delete(name: string): void {
    if (this.byName.delete(name)) this.shard.delete(this.prefix + name);
    this.findEarliest();
  }

  clear(): void {
    for (const name of this.byName.keys()) this.shard.delete(this.prefix + name);
    this.byName.clear();
    this.dueAt = Infinity;
  }

  /** In order of name. */
  list(after: string): { schedules: Schedule[]; hasMore: boolean } {
    const rest = [...this.byName.values()]
      .filter(({ name }) => name > after)
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    return { schedules: rest.slice(0, PAGE_SIZE), hasMore: rest.length > PAGE_SIZE };
  }

  /** Submits the tasks that are due, oldest first. */
  fire(): void {
    const now = this.shard.now();
    if (this.dueAt > now) return;
    for (let count = 0; ; count++) {
      const schedule = this.findEarliest();
      if (schedule?.nextAt === undefined || this.dueAt > now || count === OCCURRENCES_PER_TURN) return;
      try {
        this.save({ ...schedule, ...this.advance(schedule, schedule.nextAt, now), error: undefined });
      } catch (error) {
        if (!(error instanceof SqsError)) throw error;
        schedule.error = error.message;
        this.retryAt.set(schedule, now + RETRY_MS);
      }
    }
  }

  /** Returns what changes in the schedule. If it throws, no task was submitted. */
  private advance(schedule: Schedule, at: number, now: number): Partial<Schedule> {
    const { cron, timeZone, catchUpSeconds, template, skipped, last } = schedule;
    const until = now - catchUpSeconds * 1000;
    if (at <= until) {
      const from = skipped && skipped.from > (last?.at ?? 0) ? skipped.from : at;
      return { nextAt: nextOccurrence(cron, timeZone, until), skipped: { from, until } };
    }
    const nextAt = nextOccurrence(cron, timeZone, at);
    const id = taskId(SCHEDULE_PARTITION, randomUUID());
    const { group, priority } = template;
    const [result] = this.send([
      { id, ...occurrenceContent(schedule, at), group, task: { priority }, runAt: at },
    ]);
    if (result?.error) throw SqsError.from(result.error);
    return { nextAt, last: { at, taskId: id } };
  }

  private findEarliest(): Schedule | undefined {
    let earliest: Schedule | undefined;
    this.dueAt = Infinity;
    for (const schedule of this.byName.values()) {
      const at = this.retryAt.get(schedule) ?? schedule.nextAt ?? Infinity;
      if (at < this.dueAt) [earliest, this.dueAt] = [schedule, at];
    }
    return earliest;
  }

  private save(schedule: Schedule): void {
    this.byName.set(schedule.name, schedule);
    this.shard.put(this.prefix + schedule.name, schedule);
  }
}

function occurrenceContent(
  { name, template }: ScheduleDefinition,
  at: number,
): { content: Content; bytes: number } {
  return withTaskAttributes(template, { schedule: name, scheduledFor: at });
}
