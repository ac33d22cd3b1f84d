import { ShardSetError, type ErrorClass, type ProblemBody } from '../core/errors.js';

export { ShardSetError };

/** Throw it in a handler to turn a message down. The sender gets its code and message, and nothing changes. */
export class EntityError extends Error {
  override readonly name = 'EntityError';
  readonly status = 422;
  readonly class: ErrorClass = 'permanent';

  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export function errorFrom({ code, detail, ...rest }: ProblemBody): ShardSetError {
  return new ShardSetError(code, detail, rest);
}
