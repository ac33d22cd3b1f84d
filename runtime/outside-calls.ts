import { AsyncResource } from 'node:async_hooks';

const noCall = new AsyncResource('ShardSet');

/** For work that serves many callers, or none. It must not see or pass on the AsyncLocalStorage of whoever set it off. */
export function outsideCalls<T>(work: () => T): T {
  return noCall.runInAsyncScope(work);
}
