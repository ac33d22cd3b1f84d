export const MAX_NAME_BYTES = 256;
export const MAX_OWNER_LENGTH = 128;
export const MAX_BODY_BYTES = 4096;
export const MAX_TTL_SECONDS = 3600;
export const MIN_LOCK_TTL_SECONDS = 0.1;
export const MAX_WAIT_SECONDS = 300;
/** Leaves room for the service to count on from a client's number. */
export const MAX_ATTEMPT = 2 ** 48;

export const MAX_CALLS_PER_POD = 10_000;
export const MAX_WAITING_CALLS_PER_SHARD = 10_000;
/** Of the sessions that live on a shard, and of those that use its locks. */
export const MAX_SESSIONS_PER_SHARD = 10_000;
/** Holders and waiters together. */
export const MAX_CLAIMS_PER_SHARD = 10_000;
export const MAX_WAITERS_PER_LOCK = 256;

export const EVENTS_KEPT_PER_SHARD = 4096;
export const MAX_EVENTS_PER_RESPONSE = 256;
/** For each session on each shard. Older attempts are refused by their number alone. */
export const ATTEMPTS_REMEMBERED = 64;

/** How long a waiter keeps its place, or a grant that it has not received, with no call waiting for it. */
export const WAITER_TIMEOUT_MS = 10_000;
/** How much of a lock's TTL may be counted again after its shard moves. */
export const TTL_CLOCK_SAVE_MS = 1000;
/** How long a call goes on trying to reach a shard. */
export const CALL_DEADLINE_MS = 30_000;
