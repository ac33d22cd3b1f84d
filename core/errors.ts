export type ErrorClass = 'retryable' | 'permanent' | 'stale_owner';

/** Every error that the HTTP APIs return. Codes are public: add to them, never rename. */
export const ERRORS = {
  bad_request: { status: 400, class: 'permanent', title: 'The request is malformed' },
  bad_token: { status: 400, class: 'permanent', title: 'The token is malformed' },
  unknown_set: { status: 400, class: 'permanent', title: 'This sidecar does not serve that ShardSet' },
  forbidden: { status: 403, class: 'permanent', title: 'The peer did not prove its right to call' },
  not_found: {
    status: 404,
    class: 'permanent',
    title: 'There is no such route, member, value, alarm, run or range',
  },
  not_owner: { status: 409, class: 'stale_owner', title: 'The caller does not hold the shard or range' },
  not_releasing: { status: 409, class: 'permanent', title: 'The shard is not being released' },
  shard_shared: { status: 409, class: 'permanent', title: 'A shareable shard has no fence tokens' },
  session_lost: { status: 410, class: 'permanent', title: 'The session has ended, or its process is gone' },
  hold_ended: { status: 410, class: 'permanent', title: 'The hold has ended' },
  call_ended: { status: 410, class: 'permanent', title: 'The call can stage no more writes' },
  conflict: { status: 409, class: 'retryable', title: 'Another write came first, so nothing was stored' },
  precondition_failed: {
    status: 412,
    class: 'permanent',
    title: 'The value is not the one that was expected',
  },
  stale_token: { status: 412, class: 'stale_owner', title: 'The token is out of date' },
  too_large: { status: 413, class: 'permanent', title: 'The request is too large' },
  answer_not_kept: { status: 409, class: 'permanent', title: 'The call was made, and its answer is gone' },
  idempotency_mismatch: { status: 422, class: 'permanent', title: 'The key was used for another request' },
  entity_failed: { status: 500, class: 'permanent', title: 'The entity threw while it handled the message' },
  call_cycle: { status: 508, class: 'permanent', title: 'The call would wait for itself, or is in a loop' },
  session_refused: {
    status: 502,
    class: 'permanent',
    title: 'The app answered, and its session cannot be kept',
  },
  outcome_unknown: { status: 502, class: 'permanent', title: 'The call may or may not have taken effect' },
  no_owner: { status: 503, class: 'retryable', title: 'No owner took the call in time' },
  unavailable: { status: 503, class: 'retryable', title: 'The call did not reach the app' },
  internal: { status: 500, class: 'retryable', title: 'An unexpected error occurred' },
  not_ready: { status: 503, class: 'retryable', title: 'The assignments are not known' },
  overloaded: { status: 503, class: 'retryable', title: 'Too much is waiting already' },
  storage_failed: { status: 503, class: 'retryable', title: 'The storage failed' },
  too_many_marks: { status: 507, class: 'permanent', title: 'The guard has no room for another machine' },
  range_ended: { status: 409, class: 'stale_owner', title: 'The range is in a final state' },
  run_ended: { status: 409, class: 'stale_owner', title: 'The run was cancelled or failed' },
  stale_epoch: { status: 412, class: 'stale_owner', title: "The epoch is not the range's" },
  lease_expired: { status: 412, class: 'stale_owner', title: 'The lease on the range is over' },
  operation_conflict: { status: 409, class: 'permanent', title: 'The id was used for another operation' },
  bad_cursor: { status: 422, class: 'permanent', title: 'The cursor goes back, or leaves the range' },
  bad_split: { status: 422, class: 'permanent', title: 'The split does not cover the range exactly' },
  too_many_ranges: { status: 422, class: 'permanent', title: 'The call would pass a cap on ranges' },
  run_sealed: { status: 409, class: 'permanent', title: 'The run takes no more ranges' },
  ranges_overlap: { status: 409, class: 'permanent', title: 'The range overlaps another of the run' },
  action_failed: { status: 500, class: 'permanent', title: 'The dev cluster did not finish the action' },
  range_corrupt: { status: 500, class: 'permanent', title: 'The range breaks its format or an invariant' },
} as const satisfies Record<string, { status: number; class: ErrorClass; title: string }>;

export type ErrorCode = keyof typeof ERRORS;

/** An RFC 9457 problem document. */
export interface ProblemBody {
  title: string;
  status: number;
  detail: string;
  code: ErrorCode;
  class: ErrorClass;
  /** Of a proxied call or a request about state: finds its lines in the access log, and its spans. */
  requestId?: string;
}

/** An error meant for the caller. Its message must not repeat a key or a token. */
export class Problem extends Error {
  constructor(
    readonly code: ErrorCode,
    detail: string,
  ) {
    super(detail);
  }

  get body(): ProblemBody {
    return { ...ERRORS[this.code], code: this.code, detail: this.message };
  }
}

/** An error from the sidecar, the SDK or the store, as its caller gets it. `class` says what to do about it. */
export class ShardSetError extends Error {
  override readonly name = 'ShardSetError';
  readonly status: number;
  readonly class: ErrorClass;
  /** The sidecar's id of the request that failed, if it gave one. */
  readonly requestId: string | undefined;

  constructor(
    readonly code: ErrorCode,
    detail: string,
    options: ErrorOptions & Partial<Pick<ProblemBody, 'status' | 'class' | 'requestId'>> = {},
  ) {
    super(detail, options);
    // A newer sidecar may send a code that this release does not know, and then says these itself.
    this.status = options.status ?? ERRORS[code].status;
    this.class = options.class ?? ERRORS[code].class;
    this.requestId = options.requestId;
  }
}

/** Stored or configured data that breaks its format. */
export class FormatError extends Error {}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(messageOf).join('; ');
  if (error instanceof Error) return error.message;
  // Users' code can throw an object that has no text.
  return typeof error === 'object' && error !== null && !('toString' in error) ? 'no message' : String(error);
}
