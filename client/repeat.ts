import { ShardSetError } from './error.js';
import { backOff } from './pause.js';

const RETRY_FOR_MS = 60_000;

/** For a call that is safe to make twice. */
export async function untilKnown<T>(
  call: (giveUpAtMs: number) => Promise<T>,
  signal: AbortSignal | undefined,
): Promise<T> {
  const giveUpAtMs = performance.now() + RETRY_FOR_MS;
  let doubt: ShardSetError | undefined;
  for (let failures = 1; ; failures++) {
    try {
      return await call(giveUpAtMs);
    } catch (error) {
      if (!(error instanceof ShardSetError)) throw error;
      if (error.code === 'outcome_unknown') doubt = error;
      else if (error.class !== 'retryable') throw error;
      // A later "not delivered" does not undo an earlier "may have been".
      if (performance.now() >= giveUpAtMs) throw doubt ?? error;
      await backOff(failures, 1000, signal);
      signal?.throwIfAborted();
    }
  }
}
