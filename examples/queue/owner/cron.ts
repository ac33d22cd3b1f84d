import { Cron } from 'croner';
import { invalid } from '../errors.js';

/** The first match after that time, if there is one. */
export function nextOccurrence(cron: string, timeZone: string, afterMs: number): number | undefined {
  // The library would read it as a date.
  if (cron.includes(':')) throw invalid('Cron must be a pattern, which has no colon.');
  try {
    return new Cron(cron, { timezone: timeZone }).nextRun(new Date(afterMs))?.getTime();
  } catch (error) {
    throw invalid(`The pattern "${cron}" in ${timeZone} cannot be used: ${(error as Error).message}`);
  }
}

export function checkTimeZone(timeZone: string): string {
  try {
    new Intl.DateTimeFormat('en', { timeZone });
    return timeZone;
  } catch {
    throw invalid(`TimeZone must be a name such as Europe/Berlin, not "${timeZone}".`);
  }
}
