import { Problem } from '../../core/errors.js';
import type { Admission } from '../../core/member/member.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { Membership } from '../membership.js';
import { hasKnownLength, isOpenEnded, type Answer } from './answer.js';
import { NotDelivered } from './call.js';

/** A chunked answer may be a short one or an endless one. This long after a release begins, it is closed. */
const STREAM_GRACE_MS = 2000;

/** One routed call's stay in a shard. */
export class Visit {
  private readonly cut = new AbortController();
  private answer: Answer | undefined;
  private closing = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly admission: Omit<Admission, 'end'>,
    private readonly onEnd: () => void,
  ) {}

  /** Fires when the shard is lost. */
  get signal(): AbortSignal {
    return this.cut.signal;
  }

  answered(answer: Answer): void {
    this.answer = answer;
    if (this.closing) this.close();
  }

  close(): void {
    const { answer } = this;
    this.closing = true;
    if (!answer || hasKnownLength(answer)) return;
    this.timer = setTimeout(() => answer.body.destroy(), isOpenEnded(answer) ? 0 : STREAM_GRACE_MS);
  }

  cutOff(): void {
    this.cut.abort(new Problem('outcome_unknown', 'the owner lost the shard'));
    this.answer?.body.destroy();
  }

  end(): void {
    clearTimeout(this.timer);
    this.onEnd();
  }
}

/** The routed calls in flight at this owner. A release waits for them, and closes their streams. */
export class ShardCalls {
  private readonly visits = new Map<number, Set<Visit>>();

  admit(membership: Membership, shard: number, isInSession: boolean): Visit {
    const admitted = membership.member.admit(shard, monotonicMs(), isInSession);
    if (!admitted) throw new NotDelivered('the shard is not held here');
    const visits = this.visits.get(shard) ?? new Set();
    const visit = new Visit(admitted, () => {
      visits.delete(visit);
      if (visits.size === 0) this.visits.delete(shard);
      admitted.end(monotonicMs());
    });
    this.visits.set(shard, visits.add(visit));
    return visit;
  }

  onClosing(shard: number): void {
    for (const visit of this.visits.get(shard) ?? []) visit.close();
  }

  onLost(shard: number): void {
    for (const visit of this.visits.get(shard) ?? []) visit.cutOff();
  }
}
