import { setMaxListeners } from 'node:events';

/**
 * Runs `work` with a signal that fires after a time, or with any of the others. In Node 20, `AbortSignal.any` leaks
 * on a long-lived signal, and lets a timeout be collected before it fires.
 */
export async function within<T>(
  durationMs: number,
  others: readonly AbortSignal[],
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  const timer = setTimeout(() => ending.abort(new Error('the shard did not answer in time')), durationMs);
  const follow = (): void => ending.abort(others.find(({ aborted }) => aborted)?.reason);
  for (const other of others) other.addEventListener('abort', follow);
  if (others.some(({ aborted }) => aborted)) follow();
  try {
    ending.signal.throwIfAborted();
    // A commit that is under way heeds no signal.
    const ended = new Promise<never>((_, reject) =>
      ending.signal.addEventListener('abort', () => reject(ending.signal.reason as Error)),
    );
    return await Promise.race([ended, work(ending.signal)]);
  } finally {
    clearTimeout(timer);
    for (const other of others) other.removeEventListener('abort', follow);
  }
}
