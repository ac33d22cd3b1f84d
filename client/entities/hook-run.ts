import type { Chain } from '../../core/routing/chain.js';
import { CallContext } from '../call-context.js';

/** One run of an entity's hooks: a message or an alarm with the start that it needs, or a start or a stop alone. */
export class HookRun extends CallContext {
  /** Whether a sender or an alarm waits for it. */
  isAwaited = false;
  /** Whether `receive` may have seen its message. */
  hasReached = false;

  /** `link` is the one that a sidecar gave the message, if it was routed. */
  constructor(
    private readonly entity: { type: string; shard: number; key: string },
    callers: Chain,
    link?: string,
  ) {
    super(callers, link ?? entity);
  }

  /** All the runs of an entity are one sender. */
  override get sender(): string {
    return `${this.entity.type} ${this.entity.key}`;
  }
}
