/** What one set's status writes may cost the API server, summed over its watchers. */
const WATCH_BYTES_PER_SECOND = 64 * 1024 * 1024;
/** While states move, a large set has news all the time, and reading each status takes its sidecars' time from them. */
const MOVING_SHARDS_PER_MS = 40;
/** Each step of a handoff or a failover waits for a write, so the pause has a cap. */
const LONGEST_PAUSE_MS = 2000;
const SHORTEST_PAUSE_MS = 10;

/**
 * Every member is sent the whole status at each write. So a large set pauses after one, and the next carries more.
 * `shardsIfMoving` is the set's size while it has state on its way.
 */
export function pauseAfterWriteMs(statusBytes: number, members: number, shardsIfMoving = 0): number {
  const sendingMs = (1000 * statusBytes * members) / WATCH_BYTES_PER_SECOND;
  const pauseMs = Math.max(sendingMs, shardsIfMoving / MOVING_SHARDS_PER_MS);
  return pauseMs < SHORTEST_PAUSE_MS ? 0 : Math.min(LONGEST_PAUSE_MS, pauseMs);
}
