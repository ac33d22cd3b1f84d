import { afterDelivery, NO_ALARMS, schedule, unschedule } from '../../core/alarms/alarms.js';
import type { Alarm, Alarms, AlarmTrace } from '../../core/alarms/alarms.js';
import type { AlarmTime } from '../../core/alarms/timing.js';
import { Problem } from '../../core/errors.js';
import { Unstorable } from '../host/state-format.js';
import { nextCronTime } from '../../store/alarms/cron.js';

/** An entity's alarms, as its hooks change them and as they were last committed. */
export class EntityAlarms {
  current: Alarms = NO_ALARMS;
  committed: Alarms = NO_ALARMS;

  constructor(private readonly now: () => number) {}

  get hasChanged(): boolean {
    return this.current !== this.committed;
  }

  /** Takes what the store is known to have. */
  reset(alarms: Alarms): void {
    this.current = alarms;
    this.committed = alarms;
  }

  /** `refusal` says why this entity can have no alarm now. */
  schedule(
    name: string,
    time: AlarmTime,
    message: unknown,
    trace: AlarmTrace,
    refusal: string | undefined,
  ): void {
    try {
      if (refusal) throw new Problem('bad_request', refusal);
      this.current = schedule(this.current, { name, time, message, trace }, this.now(), nextCronTime);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      const named = typeof name === 'string' ? `the alarm ${JSON.stringify(name.slice(0, 64))}` : 'an alarm';
      throw new Unstorable(`${named} cannot be scheduled: ${error.message}`);
    }
  }

  unschedule(name: string): void {
    this.current = unschedule(this.current, name);
  }

  /** Comes before the handler, which may then schedule or unschedule the same name. */
  consume(due: Alarm): void {
    this.current = afterDelivery(this.current, due, this.now(), nextCronTime);
  }
}
