import { MAX_AHEAD_SECONDS } from '../model.js';

/** Throw it from a handler to send the task straight to the dead-letter queue. */
export class PermanentError extends Error {
  override readonly name = 'PermanentError';
}

/** Throw it from a handler to choose when the next attempt starts. This attempt counts as any other does. */
export class RetryError extends Error {
  override readonly name = 'RetryError';
  readonly afterMs: number;

  constructor(message: string, when: ({ afterSeconds: number } | { at: Date }) & ErrorOptions) {
    super(message, when);
    const afterMs = 'at' in when ? Math.max(0, when.at.getTime() - Date.now()) : when.afterSeconds * 1000;
    if (!(afterMs >= 0 && afterMs <= MAX_AHEAD_SECONDS * 1000))
      throw new RangeError(`a retry needs \`at\` or \`afterSeconds\`, up to a year ahead (${message})`);
    this.afterMs = Math.ceil(afterMs);
  }
}

/** The reason of a task's signal when its time is up. */
export class TimeLimitError extends Error {
  override readonly name = 'TimeLimitError';
}

/** The worker has no handler for a task's name. It is passed to `onError`, and the task is put back. */
export class UnknownTaskError extends Error {
  override readonly name = 'UnknownTaskError';
}
