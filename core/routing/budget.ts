import { Problem } from '../errors.js';

/** A bound on how many calls, and how many of their bytes, are in one place at once. */
export class Budget {
  calls = 0;
  bytes = 0;

  constructor(
    private readonly place: string,
    private readonly limits: { calls: number; bytes: number },
  ) {}

  /** Returns the function that gives the room back. A costly call may count as more than one. */
  take(bytes: number, calls = 1): () => void {
    const { place, limits } = this;
    if (this.calls >= limits.calls) throw new Problem('overloaded', `${limits.calls} calls are ${place}`);
    if (this.bytes + bytes > limits.bytes) {
      throw new Problem('overloaded', `the calls ${place} would exceed ${limits.bytes} bytes`);
    }
    this.calls += calls;
    this.bytes += bytes;
    return () => {
      this.calls -= calls;
      this.bytes -= bytes;
    };
  }
}
