import { ERRORS, type ErrorClass, type ErrorCode, type ProblemBody } from '../core/errors.js';

/** An error from the sidecar, an entity's host or the store. `class` says what to do about it. */
export class ShardSetError extends Error {
  override readonly name = 'ShardSetError';
  readonly status: number;
  readonly class: ErrorClass;

  constructor(
    readonly code: ErrorCode,
    detail: string,
    options: ErrorOptions & Partial<Pick<ProblemBody, 'status' | 'class'>> = {},
  ) {
    super(detail, options);
    // A newer sidecar may send a code that this release does not know, and then says these itself.
    this.status = options.status ?? ERRORS[code].status;
    this.class = options.class ?? ERRORS[code].class;
  }
}

export function errorFrom({ code, detail, ...rest }: ProblemBody): ShardSetError {
  return new ShardSetError(code, detail, rest);
}
