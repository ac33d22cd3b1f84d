import { Problem } from '../../core/errors.js';
import { Replays } from '../../core/routing/replays.js';
import { isFinalFailure, type Envelope } from '../host/wire.js';
import { forEachPaced } from '../pace.js';

/** The reply as JSON or the error, and when it was recorded, by the monotonic clock. */
export interface KeptOutcome {
  id: string;
  fingerprint: string;
  outcome: string | Error;
  atMs: number;
}

/** Keeps the first outcome of each idempotent message of one type, as a sidecar does for the calls that it routes. */
export class MessageReplays {
  private readonly outcomes = new Replays<string | Error>();

  /** `keepsReplies` is false where a store has them, since only the store knows which were committed. */
  constructor(private readonly keepsReplies: boolean) {}

  /** Returns the reply as JSON, or the error to give. */
  find(key: string, { repeat }: Envelope<unknown>): string | Error | undefined {
    try {
      return repeat && this.outcomes.find(idOf(key, repeat), repeat.fingerprint, performance.now());
    } catch (error) {
      if (error instanceof Problem) return error;
      throw error;
    }
  }

  keep(shard: number, key: string, { repeat }: Envelope<unknown>, outcome: unknown): void {
    if (!repeat) return;
    if (!isFinalFailure(outcome) && !(typeof outcome === 'string' && this.keepsReplies)) return;
    const id = idOf(key, repeat);
    this.outcomes.begin(id, repeat.fingerprint, outcome, shard);
    this.outcomes.finish(id, bytesOf(id, outcome), performance.now());
  }

  /**
   * The outcomes that move with the shard. The sidecar moves its own records, but has none of a message that
   * it has not routed.
   */
  of(shard: number): KeptOutcome[] {
    const nowMs = performance.now();
    return this.outcomes
      .entriesOf(shard, nowMs)
      .map(({ id, fingerprint, value, ageMs }) => ({ id, fingerprint, outcome: value, atMs: nowMs - ageMs }));
  }

  adopt(shard: number, outcomes: readonly KeptOutcome[]): Promise<void> {
    return forEachPaced(outcomes, ({ id, fingerprint, outcome, atMs }) => {
      const nowMs = performance.now();
      this.outcomes.adopt(
        shard,
        { id, fingerprint, value: outcome, ageMs: nowMs - atMs },
        bytesOf(id, outcome),
        nowMs,
      );
    });
  }
}

function bytesOf(id: string, outcome: string | Error): number {
  return id.length + (typeof outcome === 'string' ? outcome : outcome.message).length;
}

function idOf(key: string, { idempotencyKey }: { idempotencyKey: string }): string {
  return `${idempotencyKey}\n${key}`;
}
