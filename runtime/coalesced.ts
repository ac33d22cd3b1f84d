/**
 * Shares runs of a task between callers, yet never hands out a run that began before the call. At most
 * one runs and one waits, however many callers there are.
 */
export function coalesced<T>(task: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let waiting: Promise<T> | undefined;
  return () => {
    if (waiting) return waiting;
    const next = running.then(() => {
      waiting = undefined;
      return task();
    });
    running = next.catch(() => undefined);
    waiting = next;
    return next;
  };
}
