import { monotonicMs } from './clock.js';
import type { Logger } from './log.js';

const WARN_EVERY_MS = 10_000;

export type Warn = (fields: object, message: string) => void;

/** For a fault that can come with every call. It logs the first, and then one in each period, with a count of the rest. */
export function throttledWarning(log: Logger): Warn {
  let warnedAtMs = -Infinity;
  let skipped = 0;
  return (fields, message) => {
    if (monotonicMs() < warnedAtMs + WARN_EVERY_MS) return void skipped++;
    warnedAtMs = monotonicMs();
    log.warn(skipped > 0 ? { ...fields, skipped } : fields, message);
    skipped = 0;
  };
}
