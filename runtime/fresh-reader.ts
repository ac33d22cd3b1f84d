/**
 * Shares reads between callers, yet never hands out a read that began before the call. At most one read
 * runs and one waits, however many callers there are.
 */
export function freshReader<T>(read: () => Promise<T>): () => Promise<T> {
  let running: Promise<unknown> = Promise.resolve();
  let waiting: Promise<T> | undefined;
  return () => {
    if (waiting) return waiting;
    const next = running.then(() => {
      waiting = undefined;
      return read();
    });
    running = next.catch(() => undefined);
    return (waiting = next);
  };
}
