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

export type EndOfHold = 'released' | 'cancelled' | 'abandoned' | 'session_ended';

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

interface Operations {
  open: [{ session: string; ttlMs: number }, { ttlMs: number }];
  heartbeat: [{ session: string }, { ttlMs: number }];
  number: [{ session: string; attempt?: number }, { attempt: number }];
  verify: [{ session: string; contact?: Contact }, { remainingMs: number }];
  close: [{ session: string }, { contacts: string[] }];

  acquire: [Attempt & { owner: string; waits: boolean }, Grant];
  cancel: [Attempt, object];
  renew: [{ session: string; lock: string; token: number }, Grant];
  release: [{ session: string; lock: string; token: number }, object];
  read: [{ lock: string }, LockView];
  watch: [{ lock: string; after: number; waitMs: number }, Changes];
  /** Sent only after the session's own shard has confirmed it. */
  ended: [{ session: string }, object];
}

export type Op = keyof Operations;
export type Message = { [O in Op]: { op: O } & Operations[O][0] }[Op];
export type ReplyTo<O extends Op> = Operations[O][1] | Failure;

export const sessionKey = (session: string): string => `session:${session}`;
export const lockKey = (lock: string): string => `lock:${lock}`;
