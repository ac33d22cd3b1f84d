/** What one set's status writes may cost the API server, summed over its watchers. */
const WATCH_BYTES_PER_SECOND = 64 * 1024 * 1024;
/** Each step of a handoff or a failover waits for a write, so the pause has a cap. */
const LONGEST_PAUSE_MS = 2000;
const SHORTEST_PAUSE_MS = 10;

/** Every member is sent the whole status at each write. So a large set pauses after one, and the next carries more. */
export function pauseAfterWriteMs(statusBytes: number, members: number): number {
  const pauseMs = (1000 * statusBytes * members) / WATCH_BYTES_PER_SECOND;
  return pauseMs < SHORTEST_PAUSE_MS ? 0 : Math.min(LONGEST_PAUSE_MS, pauseMs);
}
