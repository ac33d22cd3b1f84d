// The messages from pods to shards. A `session` here is always the public id, never the secret.

export const STATUS_OF = {
  bad_request: 400,
  no_session: 401,
  not_found: 404,
  busy: 409,
  attempt_over: 409,
  not_holder: 409,
  session_ended: 410,
  history_gone: 410,
  full: 429,
  outcome_unknown: 503,
} as const;

export interface Failure {
  code: keyof typeof STATUS_OF;
  error: string;
}

export const failure = (code: Failure['code'], error: string): Failure => ({ code, error });
export const isFailure = (reply: object): reply is Failure => 'code' in reply;
export const OWNER_TOO_OLD = failure(
  'outcome_unknown',
  "a lock's own TTL needs a shard whose pod still runs an older release: repeat the call as the rollout goes on",
);
export const ttlTooLong = (ttlMs: number, sessionTtlMs: number): Failure =>
  failure(
    'bad_request',
    `ttlSeconds: a lock's TTL (${ttlMs / 1000} s) cannot be longer than its session's (${sessionTtlMs / 1000} s)`,
  );
/** The text is that of 0.1.0, and is how its pods are recognized. */
export const UNKNOWN_OPERATION = failure('bad_request', "the shard's owner does not know this operation");
export const SESSION_ENDED = failure('session_ended', 'the session has expired, was closed, or never began');

/** One acquire, however often it is sent. */
export interface Attempt {
  session: string;
  lock: string;
  attempt: number;
}

export interface Grant {
  lock: string;
  token: number;
}

export interface Holder {
  session: string;
  owner: string;
  token: number;
}

export interface LockView {
  lock: string;
  holder: Holder | null;
  waiters: number;
  version: number;
}

export type EndOfHold = 'released' | 'cancelled' | 'abandoned' | 'expired' | 'session_ended';

export interface LockEvent extends Holder {
  version: number;
  lock: string;
  type: 'acquired' | EndOfHold;
}

export interface Changes {
  events: LockEvent[];
  version: number;
}

/** A shard that has a session's locks, and a key that reaches it. */
export interface Contact {
  shard: number;
  key: string;
}

/** A 0.1.0 pod passes a reply on to its client as it is, so `leftMs` is sent only to a pod that asks. */
export interface WantsTimeLeft {
  wantsTimeLeft?: true;
}

/** For how long the lock's shard keeps the hold if its session lasts. `null` is no limit, and 0.1.0 does not say. */
export interface HoldLimit {
  leftMs?: number | null;
}

type AcquireRequest = Attempt & WantsTimeLeft & { owner: string; waits: boolean };
type RenewRequest = WantsTimeLeft & { session: string; lock: string; token: number };

/**
 * Each operation's request and reply. A pod of 0.1.0 omits the optional fields, and ignores unknown ones. It must
 * refuse a lock's TTL rather than ignore it, so a TTL travels in operations of its own, which that pod does not know.
 */
interface Operations {
  open: [{ session: string; ttlMs: number }, { ttlMs: number }];
  heartbeat: [{ session: string }, { ttlMs: number }];
  number: [{ session: string; attempt?: number }, { attempt: number; remainingMs?: number }];
  verify: [{ session: string; contact?: Contact }, { remainingMs: number; ttlMs?: number }];
  close: [{ session: string }, { contacts: string[] }];

  acquire: [AcquireRequest, Grant & HoldLimit];
  acquireWithTtl: [AcquireRequest & { ttlMs: number }, Grant & HoldLimit];
  cancel: [Attempt, object];
  renew: [RenewRequest, Grant & HoldLimit];
  extend: [RenewRequest & { ttlMs: number }, Grant & HoldLimit];
  release: [{ session: string; lock: string; token: number }, object];
  read: [WantsTimeLeft & { lock: string }, LockView & HoldLimit];
  watch: [{ lock: string; after: number; waitMs: number }, Changes];
  /** Sent only after the session's own shard has confirmed it. */
  ended: [{ session: string }, object];
}

export type Op = keyof Operations;
export type Message = { [O in Op]: { op: O } & Operations[O][0] }[Op];
export type ReplyTo<O extends Op> = Operations[O][1] | Failure;

export const sessionKey = (session: string): string => `session:${session}`;
export const lockKey = (lock: string): string => `lock:${lock}`;
