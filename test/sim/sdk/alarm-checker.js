// The promises about alarms, judged from what hooks see. This file imports nothing.
// An alarm has the id of the message that schedules it, which is in the entity's log if that message has committed. Each
// occurrence that takes effect adds `ID@DUE` to the log, and unscheduling adds `ID@never`. So a log says what is owed.

/** By what went wrong: the shortest pause after the first attempt. It doubles with each, up to a limit. */
const FIRST_PAUSES_MS = { throw: 200, kill: 6400 };
const LONG_PAUSE_MS = 150_000;
/** The SDK reads the clock for a pause a little before it sends the write. */
const SLACK_MS = 60;

export class AlarmChecker {
  /** How many handlers of alarms have hung. */
  hangs = 0;
  #alarms = new Map();
  /** By entity. */
  #idsOf = new Map();
  #savedAtMs = new Map();
  /** By occurrence: its attempts so far, and the earliest time for the next. */
  #occurrences = new Map();

  constructor({ fail, now }) {
    Object.assign(this, { fail, now });
  }

  get entities() {
    return [...this.#idsOf.keys()];
  }

  planned(id, entity, times) {
    this.#alarms.set(id, { times, mayBeOver: false });
    this.#idsOf.set(entity, [...(this.#idsOf.get(entity) ?? []), id]);
  }

  /** How many more times the alarm is to take effect. */
  timesLeft(id, log) {
    if (!log.includes(id) || log.includes(`${id}@never`)) return 0;
    return this.#alarms.get(id).times - log.filter((entry) => entry.startsWith(`${id}@`)).length;
  }

  /** The alarms that an entity with this log has for certain. */
  owedBy(log) {
    return log.filter((id) => this.#alarms.get(id)?.mayBeOver === false && this.timesLeft(id, log) > 0);
  }

  /** At the start of a hook, the entity's alarms must be those that its state was committed with. */
  seen(entity, log, isScheduled, firingId) {
    for (const id of this.#idsOf.get(entity) ?? []) {
      if (id === firingId || isScheduled(id) === this.timesLeft(id, log) > 0) continue;
      if (isScheduled(id)) this.fail('alarms', `${entity} is [${log}], and has the alarm ${id}`);
      else if (!this.#alarms.get(id).mayBeOver)
        this.fail('alarms', `${entity} is [${log}], and lacks the alarm ${id}`);
    }
  }

  /** A write of the entity's alarms leaves for the store. */
  saving(entity) {
    this.#savedAtMs.set(entity, this.now());
  }

  /** `clockMs` is the time that counts for the alarm, and `mishap` how this run is going to go wrong. */
  fired({ entity, id, log, isStored, dueAt, attempt, clockMs, mishap }) {
    const name = `${id}@${dueAt}`;
    if (log.includes(name)) this.fail('alarms', `${name} fires in ${entity} after it has taken effect`);
    if (this.timesLeft(id, log) === 0) this.fail('alarms', `${name} fires in ${entity}, which is [${log}]`);
    if (clockMs < dueAt) this.fail('alarms', `${name} fires ${dueAt - clockMs} ms early`);
    const alarm = this.#alarms.get(id);
    // A rejected occurrence is over, and leaves no trace.
    if (mishap === 'reject' && alarm.times === 1) alarm.mayBeOver = true;
    if (mishap === 'hang') this.hangs++;
    if (!isStored) return;

    const { attempts = [], notBeforeMs = 0 } = this.#occurrences.get(name) ?? {};
    if (attempts.includes(attempt)) this.fail('attempts', `${name} has attempt ${attempt} twice`);
    if (this.now() < notBeforeMs)
      this.fail('attempts', `${name} has attempt ${attempt} with too short a pause`);
    const pauseMs = Math.min((FIRST_PAUSES_MS[mishap] ?? 0) * 2 ** (attempt - 1), LONG_PAUSE_MS);
    this.#occurrences.set(name, {
      attempts: [...attempts, attempt],
      notBeforeMs: this.#savedAtMs.get(entity) + pauseMs - SLACK_MS,
    });
  }
}
