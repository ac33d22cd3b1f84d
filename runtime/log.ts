import { destination, pino, type Logger } from 'pino';
import { MAX_UNWRITTEN_LOG_BYTES } from '../core/limits.js';

export type { Logger };

/** It never waits for the log's reader. If that falls far behind, lines are dropped, and a later one counts them. */
export function createLogger(component: string, level: string): Logger {
  const output = destination({ dest: process.stdout.fd, sync: false, maxLength: MAX_UNWRITTEN_LOG_BYTES });
  const log = pino(
    {
      level,
      base: { component },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    output,
  );
  let dropped = 0;
  output.on('drop', () => dropped++);
  output.on('drain', () => {
    const lines = dropped;
    dropped = 0;
    if (lines > 0) log.error({ lines }, 'lines of this log were dropped, since it was not read in time');
  });
  return log;
}
