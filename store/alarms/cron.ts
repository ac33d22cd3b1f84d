import { createRequire } from 'node:module';
import type * as Croner from 'croner';
import type { NextCronTime } from '../../core/alarms/timing.js';

let croner: typeof Croner | undefined;

export const nextCronTime: NextCronTime = (cron, timezone, afterMs) => {
  // The library would read it as a date.
  if (cron.includes(':')) throw new TypeError('a pattern has no colon');
  // Only an app that uses cron loads it, and `schedule` cannot await an import.
  croner ??= createRequire(import.meta.url)('croner') as typeof Croner;
  return new croner.Cron(cron, { timezone }).nextRun(new Date(afterMs))?.getTime();
};
