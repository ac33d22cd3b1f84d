/** What one set's status writes may cost the API server, summed over its watchers. */
const WATCH_BYTES_PER_SECOND = 64 * 1024 * 1024;
/**
 * While state is being transferred, a large set's status changes all the time, and parsing each version takes time that
 * the sidecars need for the transfers. So the pause grows by 1 ms for this many shards.
 */
const MOVING_SHARDS_PER_MS = 40;
/** Each step of a handoff or a failover waits for a write, so the pause has a cap. */
const LONGEST_PAUSE_MS = 2000;
const SHORTEST_PAUSE_MS = 10;

/**
 * Every member is sent the whole status at each write. So a large set pauses after a write, and the next one carries
 * more changes. `shardsIfMoving` is the set's number of shards while state is being transferred, and otherwise 0.
 */
export function pauseAfterWriteMs(statusBytes: number, members: number, shardsIfMoving = 0): number {
  const sendingMs = (1000 * statusBytes * members) / WATCH_BYTES_PER_SECOND;
  const pauseMs = Math.max(sendingMs, shardsIfMoving / MOVING_SHARDS_PER_MS);
  return pauseMs < SHORTEST_PAUSE_MS ? 0 : Math.min(LONGEST_PAUSE_MS, pauseMs);
}
