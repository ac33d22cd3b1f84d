import type { ErrorCode } from '../errors.js';
import { HEADER, headerValue, type RawHeaders } from './headers.js';

/** Not gRPC-Web, which is plain HTTP. */
const CONTENT_TYPE = /^application\/grpc(?:[+;]|$)/i;
const TIMEOUT = /^(\d{1,8})([HMSmun])$/;
const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
const MAX_TIMEOUT_DIGITS = 99_999_999;

export const GRPC_STATUS = {
  unknown: 2,
  invalidArgument: 3,
  deadlineExceeded: 4,
  permissionDenied: 7,
  resourceExhausted: 8,
  failedPrecondition: 9,
  aborted: 10,
  unimplemented: 12,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
} as const;

/** By number. */
export const GRPC_STATUS_NAMES =
  `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS
  PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE
  DATA_LOSS UNAUTHENTICATED`.split(/\s+/);

/**
 * A code that is not listed is `failedPrecondition`. Clients repeat a call that is `unavailable`, so an unknown
 * outcome must not get that status.
 */
const STATUS_OF: Partial<Record<ErrorCode, keyof typeof GRPC_STATUS>> = {
  bad_request: 'invalidArgument',
  bad_token: 'invalidArgument',
  unknown_set: 'invalidArgument',
  forbidden: 'permissionDenied',
  not_found: 'unimplemented',
  too_large: 'resourceExhausted',
  too_many_marks: 'resourceExhausted',
  overloaded: 'resourceExhausted',
  outcome_unknown: 'unknown',
  conflict: 'aborted',
  internal: 'internal',
  no_owner: 'unavailable',
  unavailable: 'unavailable',
  not_ready: 'unavailable',
  storage_failed: 'unavailable',
};

export function isGrpc(headers: RawHeaders): boolean {
  return CONTENT_TYPE.test(headerValue(headers, 'content-type') ?? '');
}

export function grpcTimeoutMs(headers: RawHeaders): number | undefined {
  const [, digits, unit = ''] = TIMEOUT.exec(headerValue(headers, 'grpc-timeout') ?? '') ?? [];
  return digits === undefined ? undefined : Number(digits) * (UNIT_MS[unit] ?? 0);
}

/** Rounds up, so that the app never gives up before its caller does. */
export function formatGrpcTimeout(ms: number): string {
  const unit = ['m', 'S', 'M'].find((each) => ms / (UNIT_MS[each] ?? 1) <= MAX_TIMEOUT_DIGITS) ?? 'H';
  return `${Math.max(1, Math.ceil(ms / (UNIT_MS[unit] ?? 1)))}${unit}`;
}

export function grpcStatusOf(code: ErrorCode): number {
  return GRPC_STATUS[STATUS_OF[code] ?? 'failedPrecondition'];
}

/** The trailers with which the sidecar itself ends a call. */
export function grpcError(status: number, code: ErrorCode, detail: string): RawHeaders {
  const message = `shardset: ${detail}`.replace(/[^ -$&-~]+/g, (text) =>
    Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
  return ['grpc-status', `${status}`, 'grpc-message', message, HEADER.error, code];
}
